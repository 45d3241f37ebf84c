//! What the directory holds, how much room it takes, and what goes first.
//!
//! Everything leaves in the order of its last write, records before objects on a tie. The engine writes a record no
//! later than whatever it needs, and renews what is used. So this order is that of last use, and never leaves a record
//! without its object or a map without its chunks.

use bytes::Bytes;
use idlecache_shared::clock::Seconds;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::store::{Key, Life, Record, Stamp};
use redb::{ReadTransaction, ReadableTable, Table, TableDefinition, WriteTransaction};

use super::{Settings, if_exists};

pub const FORMAT: u64 = 1;

/// Written, expires, stamp and value.
type Row<'a> = (Seconds, Seconds, Stamp, &'a [u8]);
/// Written, [`RECORD`] or [`OBJECT`], and key.
type Age<'a> = (Seconds, u8, &'a str);

const RECORDS: TableDefinition<&str, Row> = TableDefinition::new("records");
/// Written and length.
const OBJECTS: TableDefinition<&str, (Seconds, u64)> = TableDefinition::new("objects");
const AGES: TableDefinition<Age, ()> = TableDefinition::new("ages");
const TOTALS: TableDefinition<&str, u64> = TableDefinition::new("totals");
const RECORD: u8 = 0;
const OBJECT: u8 = 1;

const DROPS_PER_SWEEP: usize = 2000;

type Stored<T> = Result<T, redb::Error>;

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
    AddObject {
        key: Key,
        length: u64,
        now: Seconds,
    },
    RenewObject {
        key: Key,
        now: Seconds,
    },
    /// True if there is more to sweep.
    Sweep,
}

/// Creates the tables of a new database, and returns the format of any.
pub fn prepare(database: &redb::Database) -> Stored<u64> {
    let transaction = database.begin_write()?;
    let format = transaction.open_table(TOTALS)?.get("format")?.map(|format| format.value());
    if format.is_none() {
        transaction.open_table(TOTALS)?.insert("format", FORMAT)?;
        transaction.open_table(RECORDS)?;
        transaction.commit()?;
    }
    Ok(format.unwrap_or(FORMAT))
}

pub fn read(transaction: &ReadTransaction, keys: &[Key]) -> Stored<Vec<Option<Record>>> {
    let records = transaction.open_table(RECORDS)?;
    keys.iter().map(|key| Ok(records.get(key.as_str())?.map(|row| record(row.value())))).collect()
}

fn record((written, expires, stamp, value): Row) -> Record {
    Record { life: Life { written, expires }, stamp, value: Bytes::copy_from_slice(value) }
}

/// Room in the database, whose pages are about half full.
fn record_room(key: &str, value: &[u8]) -> u64 {
    2 * (2 * key.len() + value.len() + 64) as u64
}

fn object_room(key: &str, length: u64) -> u64 {
    record_room(key, &[]) + length.next_multiple_of(4096)
}

pub struct Ledger<'a> {
    settings: &'a Settings,
    now: Seconds,
    records: Table<'a, &'static str, Row<'static>>,
    objects: Table<'a, &'static str, (Seconds, u64)>,
    ages: Table<'a, Age<'static>, ()>,
    totals: Table<'a, &'static str, u64>,
    used: u64,
    changed: bool,
}

impl<'a> Ledger<'a> {
    pub fn open(transaction: &'a WriteTransaction, settings: &'a Settings) -> Stored<Self> {
        let totals = transaction.open_table(TOTALS)?;
        let used = totals.get("used")?.map_or(0, |used| used.value());
        let (records, objects) = (transaction.open_table(RECORDS)?, transaction.open_table(OBJECTS)?);
        let ages = transaction.open_table(AGES)?;
        Ok(Self { settings, now: settings.clock.now(), records, objects, ages, totals, used, changed: false })
    }

    /// Whether there is anything to commit.
    pub fn close(mut self) -> Stored<bool> {
        if self.changed {
            self.totals.insert("used", self.used)?;
        }
        Ok(self.changed)
    }

    /// The inner error refuses this change alone.
    pub fn apply(&mut self, change: Change) -> Stored<Result<bool>> {
        let room = match &change {
            Change::PutRecords(records) => records.iter().map(|(key, it)| record_room(key.as_str(), &it.value)).sum(),
            Change::AddObject { key, length, .. } => object_room(key.as_str(), *length),
            _ => 0,
        };
        while room > 0 && self.used + room > self.settings.max_size {
            if !self.drop_oldest(self.settings.protected_for)? {
                let cap = bytesize::ByteSize(self.settings.max_size);
                let message =
                    format!("the cache is full: its {cap} were all used in the last 3 hours; raise --max-size");
                return Ok(Err(Error::Full(message)));
            }
        }
        self.make(change).map(Ok)
    }

    fn make(&mut self, change: Change) -> Stored<bool> {
        match change {
            Change::PutRecords(records) => {
                records.iter().try_for_each(|(key, record)| self.set_record(key.as_str(), Some(record)))?;
            }
            Change::RenewRecord { key, stamp, life } => match self.record_with(&key, stamp)? {
                Some(old) if old.life.written <= life.written => {
                    self.set_record(key.as_str(), Some(&Record { life, ..old }))?
                }
                _ => return Ok(false),
            },
            Change::DeleteRecord { key, stamp } => match self.record_with(&key, stamp)? {
                Some(_) => self.set_record(key.as_str(), None)?,
                None => return Ok(false),
            },
            Change::AddObject { key, length, now } => {
                let written = self.object(&key)?.map_or(now, |(written, _)| written.max(now));
                self.set_object(key.as_str(), Some((written, length)))?;
            }
            Change::RenewObject { key, now } => match self.object(&key)? {
                Some((written, length)) => self.set_object(key.as_str(), Some((written.max(now), length)))?,
                None => return Ok(false),
            },
            Change::Sweep => {
                for _ in 0..DROPS_PER_SWEEP {
                    let over_cap = self.used > self.settings.max_size;
                    if !self.drop_oldest(if over_cap {
                        self.settings.protected_for
                    } else {
                        self.settings.retention
                    })? {
                        return Ok(false);
                    }
                }
            }
        }
        Ok(true)
    }

    /// Drops the oldest record or object, if it is at least `age` old.
    fn drop_oldest(&mut self, age: Seconds) -> Stored<bool> {
        let oldest =
            self.ages.first()?.map(|(entry, _)| (entry.value().0, entry.value().1, entry.value().2.to_owned()));
        let Some((written, kind, key)) = oldest.filter(|(written, ..)| written.saturating_add(age) <= self.now) else {
            return Ok(false);
        };
        self.ages.remove((written, kind, key.as_str()))?;
        if kind == RECORD {
            self.set_record(&key, None)?;
        } else {
            // Before the commit, which may let a new upload put the same file in place.
            let path = self.settings.object_path(&key);
            if let Err(cause) = if_exists(std::fs::remove_file(&path)) {
                tracing::warn!(?path, %cause, "can't delete an old object");
            }
            self.set_object(&key, None)?;
        }
        Ok(true)
    }

    fn record_with(&self, key: &Key, stamp: Stamp) -> Stored<Option<Record>> {
        Ok(self.records.get(key.as_str())?.map(|row| record(row.value())).filter(|record| record.stamp == stamp))
    }

    fn object(&self, key: &Key) -> Stored<Option<(Seconds, u64)>> {
        Ok(self.objects.get(key.as_str())?.map(|row| row.value()))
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
