//! What the directory holds, how much room it takes, and what goes first.
//!
//! Everything leaves in the order of its last write, records before objects on a tie. The engine writes a record no
//! later than whatever it needs, and renews what is used. So this order is that of last use, and never leaves a record
//! without its object or a map without its chunks.
//!
//! Object files come and go only here, inside a transaction, which one process has at a time.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytesize::ByteSize;
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::MAX_CHUNK;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::store::{GENERATION_PREFIX, Key, Life, Record, Stamp};
use redb::{ReadableTable, Table, WriteTransaction};

use super::free_space::FreeSpace;
use super::tables::{AGES, Age, OBJECT, OBJECTS, RECORD, RECORDS, Row, Stored, TOTALS, record};
use super::{Settings, disk_error, if_exists, in_folder};

const DROPS_PER_SWEEP: usize = 2000;
/// Invalidations may take this much room that a full store doesn't have: about 2,500 instances' worth.
const MAX_EXCESS: u64 = 1 << 20;

pub enum Change {
    PutRecords(Vec<(Key, Record)>),
    RenewRecord {
        key: Key,
        stamp: Stamp,
        life: Life,
    },
    DeleteRecord {
        key: Key,
        stamp: Stamp,
    },
    /// Leaves the new stamp in `stamp`.
    Count {
        key: Key,
        life: Life,
        stamp: Arc<AtomicU64>,
    },
    /// Moves a finished draft into place.
    AddObject {
        key: Key,
        draft: PathBuf,
        length: u64,
        now: Seconds,
    },
    RenewObject {
        key: Key,
        now: Seconds,
    },
    /// Frees this much of the disk for a draft that didn't fit.
    FreeDisk(u64),
    /// Makes the entries and the files of these objects agree.
    Reconcile(Vec<String>),
    /// True if there is more to sweep.
    Sweep,
}

/// Room in the database, whose pages are about half full.
fn record_room(key: &str, value: &[u8]) -> u64 {
    2 * (2 * key.len() + value.len() + 64) as u64
}

fn object_room(key: &str, length: u64) -> u64 {
    record_room(key, &[]) + length.next_multiple_of(4096)
}

/// How old the oldest entry must be for a sweep to drop it.
pub fn age_to_sweep(settings: &Settings, used: u64, free: &FreeSpace) -> Seconds {
    if used > settings.max_size || free.lacking_for_files > 0 { settings.protected_for } else { settings.retention }
}

pub struct Ledger<'a> {
    settings: &'a Settings,
    now: Seconds,
    records: Table<'a, &'static str, Row<'static>>,
    objects: Table<'a, &'static str, (Seconds, u64)>,
    ages: Table<'a, Age<'static>, ()>,
    totals: Table<'a, &'static str, u64>,
    used: u64,
    /// What invalidations have taken since the store last had room.
    excess: u64,
    free: FreeSpace,
    changed: bool,
}

impl<'a> Ledger<'a> {
    pub fn open(transaction: &'a WriteTransaction, database: &File, settings: &'a Settings) -> Stored<Self> {
        let totals = transaction.open_table(TOTALS)?;
        let total = |name| Stored::Ok(totals.get(name)?.map_or(0, |total| total.value()));
        let (used, excess) = (total("used")?, total("excess")?);
        let (records, objects) = (transaction.open_table(RECORDS)?, transaction.open_table(OBJECTS)?);
        let (ages, free) = (transaction.open_table(AGES)?, FreeSpace::around(database, used)?);
        let now = settings.clock.now();
        Ok(Self { settings, now, records, objects, ages, totals, used, excess, free, changed: false })
    }

    /// Whether there is anything to commit.
    pub fn close(mut self) -> Stored<bool> {
        if self.changed {
            self.totals.insert("used", self.used)?;
            self.totals.insert("excess", self.excess)?;
        }
        Ok(self.changed)
    }

    /// The inner error refuses this change alone.
    pub fn apply(&mut self, change: &Change) -> Stored<Result<bool>> {
        match change {
            Change::PutRecords(records) => return self.put_records(records),
            Change::RenewRecord { key, stamp, life } => match self.record_with(key, *stamp)? {
                Some(old) if old.life.written <= life.written => {
                    self.set_record(key.as_str(), Some(&Record { life: *life, ..old }))?
                }
                _ => return Ok(Ok(false)),
            },
            Change::DeleteRecord { key, stamp } => match self.record_with(key, *stamp)? {
                Some(_) => self.set_record(key.as_str(), None)?,
                None => return Ok(Ok(false)),
            },
            Change::Count { key, life, stamp } => {
                let next = self.records.get(key.as_str())?.map_or(0, |row| record(row.value()).stamp).wrapping_add(1);
                stamp.store(next, Ordering::Release);
                return self
                    .put_records(&[(key.clone(), Record { life: *life, stamp: next, value: Default::default() })]);
            }
            Change::AddObject { key, draft, length, now } => {
                if let Err(full) = self.make_room(object_room(key.as_str(), *length), true)? {
                    return Ok(Err(full));
                }
                let path = self.settings.object_path(key.as_str());
                if let Err(cause) = in_folder(&path, || fs::rename(draft, &path)) {
                    return Ok(Err(disk_error("writing", &path, cause)));
                }
                let written = self.object(key.as_str())?.map_or(*now, |(written, _)| written.max(*now));
                self.set_object(key.as_str(), Some((written, *length)))?;
            }
            Change::RenewObject { key, now } => match self.object(key.as_str())? {
                Some((written, length)) => self.set_object(key.as_str(), Some((written.max(*now), length)))?,
                None => return Ok(Ok(false)),
            },
            Change::FreeDisk(bytes) => {
                self.free.lacking_for_files += bytes;
                return Ok(self.make_room(0, true)?.map(|()| true));
            }
            Change::Reconcile(keys) => keys.iter().try_for_each(|key| self.reconcile(key))?,
            Change::Sweep => {
                for _ in 0..DROPS_PER_SWEEP {
                    if !self.drop_oldest(age_to_sweep(self.settings, self.used, &self.free))? {
                        return Ok(Ok(false));
                    }
                }
            }
        }
        Ok(Ok(true))
    }

    fn put_records(&mut self, records: &[(Key, Record)]) -> Stored<Result<bool>> {
        let room = records.iter().map(|(key, it)| record_room(key.as_str(), &it.value)).sum();
        let is_invalidation = records.iter().all(|(key, _)| key.as_str().starts_with(GENERATION_PREFIX));
        match self.make_room(room, false)? {
            Ok(()) => self.excess = 0,
            // A full store must still be able to take back a bad result.
            Err(_) if self.only_replace(records)? => {}
            Err(_) if is_invalidation && self.excess < MAX_EXCESS => self.excess += room,
            Err(full) => return Ok(Err(full)),
        }
        for (key, new) in records {
            // An upload that promises nothing mustn't undo the promise of another, which stored the same just now.
            let same =
                self.records.get(key.as_str())?.map(|row| record(row.value())).filter(|it| it.value == new.value);
            let life = same.map(|it| it.life).filter(|life| life.written > new.life.written).unwrap_or(new.life);
            self.set_record(key.as_str(), Some(&Record { life, ..new.clone() }))?;
        }
        Ok(Ok(true))
    }

    /// Whether each takes the place of a record that is no shorter.
    fn only_replace(&self, records: &[(Key, Record)]) -> Stored<bool> {
        for (key, new) in records {
            if self.records.get(key.as_str())?.is_none_or(|old| old.value().3.len() < new.value.len()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Drops what is no longer promised until `room` fits under the cap and on the disk. A file is there already.
    fn make_room(&mut self, room: u64, is_file: bool) -> Stored<Result<()>> {
        let Settings { max_size, protected_for, dir, .. } = self.settings;
        loop {
            let is_over_cap = self.used.saturating_add(room) > *max_size;
            if !is_over_cap && if is_file { self.free.lacking_for_files == 0 } else { room <= self.free.for_records } {
                self.free.for_records = self.free.for_records.saturating_sub(room);
                return Ok(Ok(()));
            }
            if room > *max_size || !self.drop_oldest(*protected_for)? {
                let (cap, dir) = (ByteSize(*max_size), dir.display());
                return Ok(Err(Error::Full(if is_over_cap {
                    format!("the cache is full: its {cap} were all used in the last 3 hours; raise --max-size")
                } else {
                    format!("the disk is full, and all that {dir} holds was used in the last 3 hours; free some space")
                })));
            }
        }
    }

    /// Drops the oldest record or object, if it is at least `age` old.
    fn drop_oldest(&mut self, age: Seconds) -> Stored<bool> {
        let oldest =
            self.ages.first()?.map(|(entry, _)| (entry.value().0, entry.value().1, entry.value().2.to_owned()));
        let Some((written, kind, key)) = oldest.filter(|(written, ..)| written.saturating_add(age) <= self.now) else {
            return Ok(false);
        };
        let used = self.used;
        self.ages.remove((written, kind, key.as_str()))?;
        if kind == RECORD {
            self.set_record(&key, None)?
        } else {
            self.drop_object(&key)?
        }
        let freed = used - self.used;
        self.free.for_records += freed;
        if kind == OBJECT {
            self.free.lacking_for_files = self.free.lacking_for_files.saturating_sub(freed);
        }
        Ok(true)
    }

    fn drop_object(&mut self, key: &str) -> Stored<()> {
        let path = self.settings.object_path(key);
        if let Err(cause) = if_exists(fs::remove_file(&path)) {
            tracing::warn!(?path, %cause, "can't delete an old object");
        }
        self.set_object(key, None)
    }

    fn reconcile(&mut self, key: &str) -> Stored<()> {
        // A file that can't be looked at just now is not lost.
        let Ok(file) = if_exists(fs::metadata(self.settings.object_path(key))) else { return Ok(()) };
        match (self.object(key)?, file.map(|file| file.len())) {
            (None, _) => self.drop_object(key),
            // The engine reads an object whose length surprises it, and so finds out whether it is sound.
            (Some((written, _)), Some(length)) if length <= MAX_CHUNK as u64 => {
                self.set_object(key, Some((written, length)))
            }
            (Some(_), _) => self.set_record(key, None).and_then(|()| self.drop_object(key)),
        }
    }

    fn record_with(&self, key: &Key, stamp: Stamp) -> Stored<Option<Record>> {
        Ok(self.records.get(key.as_str())?.map(|row| record(row.value())).filter(|record| record.stamp == stamp))
    }

    fn object(&self, key: &str) -> Stored<Option<(Seconds, u64)>> {
        Ok(self.objects.get(key)?.map(|row| row.value()))
    }

    fn set_record(&mut self, key: &str, new: Option<&Record>) -> Stored<()> {
        let old = match new {
            Some(new) => self.records.insert(key, (new.life.written, new.life.expires, new.stamp, &new.value[..]))?,
            None => self.records.remove(key)?,
        };
        let old = old.map(|row| (row.value().0, record_room(key, row.value().3)));
        self.account(RECORD, key, old, new.map(|new| (new.life.written, record_room(key, &new.value))))
    }

    fn set_object(&mut self, key: &str, new: Option<(Seconds, u64)>) -> Stored<()> {
        let old = match new {
            Some(new) => self.objects.insert(key, new)?,
            None => self.objects.remove(key)?,
        };
        let with_room = |(written, length)| (written, object_room(key, length));
        let old = old.map(|row| with_room(row.value()));
        self.account(OBJECT, key, old, new.map(with_room))
    }

    /// Each side is a write time and the room taken.
    fn account(&mut self, kind: u8, key: &str, old: Option<(Seconds, u64)>, new: Option<(Seconds, u64)>) -> Stored<()> {
        self.changed = true;
        if let Some((written, room)) = old {
            self.ages.remove((written, kind, key))?;
            self.used = self.used.saturating_sub(room);
        }
        if let Some((written, room)) = new {
            self.ages.insert((written, kind, key), ())?;
            self.used += room;
        }
        Ok(())
    }
}
