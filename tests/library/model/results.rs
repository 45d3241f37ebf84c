//! What clients do with action results, and what the model makes of each answer.

use std::ops::Range;
use std::time::Duration;

use idlecache_gateway::read_ahead::record::{self, Entry, Pointer, Segment};
use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::access::{self, Rights, parse_prefix};
use idlecache_shared::cache::{ClientLookup, Depth, Lookup, only};
use idlecache_shared::content::{ActionResult, Digest, Encoding, Instance};
use idlecache_shared::error::{Result, optional};
use tokio::time::sleep;

use super::calls::Caller;
use super::ledger::Subject;
use super::universe::{BUILD, SCOPE};

impl Caller<'_> {
    pub async fn build(&self, actions: Range<usize>, outcome: usize) -> Result<()> {
        let missing = self.find(&self.universe.outcomes[outcome].needs, Depth::Records).await?;
        futures::future::try_join_all(missing.into_iter().map(|index| self.upload(index))).await?;
        self.record(actions, outcome).await
    }

    pub async fn record(&self, actions: Range<usize>, outcome: usize) -> Result<()> {
        let began = self.ledger.lock().next_event();
        for action in actions.clone() {
            let mut ledger = self.ledger.lock();
            ledger.outcomes.entry(action).or_default().insert(outcome);
            // An attempt that timed out may take effect after the call has returned.
            ledger.written.insert((action, outcome), u64::MAX);
            self.recorded.lock().push((action, outcome, false));
        }
        let result = &self.universe.outcomes[outcome].result;
        let results = actions.clone().map(|action| (self.universe.actions[action].clone(), result.clone()));
        self.cache.put_results(results.collect(), "").await?;
        for action in actions {
            self.recorded.lock().push((action, outcome, true));
            self.ledger.lock().written_through.insert((self.node, action), began);
            self.promise_result(action);
        }
        Ok(())
    }

    fn promise_result(&self, action: usize) {
        let mut ledger = self.ledger.lock();
        if !ledger.invalidating.contains(self.universe.actions[action].instance().as_str()) {
            ledger.promise(Subject::Action(action), self.began + self.world.promised_time());
        }
    }

    pub async fn invalidate(&self, instance: &Instance) -> Result<()> {
        let began = {
            let mut ledger = self.ledger.lock();
            ledger.invalidating.insert(instance.as_str().into());
            let is_there = |action: &usize| self.universe.actions[*action].instance() == instance;
            ledger.promises.retain(|subject, _| !matches!(subject, Subject::Action(action) if is_there(action)));
            ledger.next_event()
        };
        self.cache.invalidate(instance.clone()).await?;
        // It has waited a second, which the wall clock must show too.
        self.world.clock.advance(1);
        self.ledger.lock().invalidated.insert(instance.as_str().into(), began);
        self.tally.count("invalidation");
        Ok(())
    }

    pub async fn look_up(&self, action: usize, ensure_outputs: bool) -> Result<()> {
        let lookup = Lookup { key: self.universe.actions[action].clone(), ensure_outputs };
        let hit = optional(only(self.cache.get_results(&[lookup]).await))?;
        if let Some(outcome) = self.judge(&[action], hit, ensure_outputs) {
            let possible = self.ledger.lock().outcomes[&action].clone();
            assert!(possible.contains(&outcome), "action {action} has outcome {outcome}, not one of {possible:?}");
            if ensure_outputs {
                self.promise_result(action);
            }
        }
        Ok(())
    }

    pub async fn replay(&self, is_scoped: bool, pace: Duration) -> Result<()> {
        let prefix = is_scoped.then(|| parse_prefix(SCOPE).unwrap());
        let caller = &access::Caller { prefix, ..access::Caller::anonymous(Rights::Write) };
        let client = RequestMetadata { tool_invocation_id: fastrand::u64(..).to_string(), ..Default::default() };
        let mut order: Vec<usize> = (0..BUILD).collect();
        order.swap(fastrand::usize(..BUILD), fastrand::usize(..BUILD));
        for step in order {
            let places = self.universe.build[..=usize::from(is_scoped)].iter().rev();
            let actions: Vec<usize> = places.map(|actions| actions.start + step).collect();
            let lookup = Lookup { key: self.universe.actions[actions[0]].clone(), ensure_outputs: true };
            // Each lookup is held to what was true when it began, and its hit promises from then on.
            let now = Caller {
                before: self.ledger.lock().clone(),
                began: self.world.now(),
                cache: self.cache.clone(),
                ..*self
            };
            let hit = optional(self.cache.look_up(ClientLookup { lookup, caller, build: Some(client.clone()) }).await)?;
            if let Some(outcome) = now.judge(&actions, hit, true) {
                let output = self.universe.outcomes[outcome].needs[0];
                if !self.universe.items[output].digest.is_large() {
                    now.read(output, 0, Encoding::Plain).await?;
                }
            }
            sleep(pace).await;
        }
        Ok(())
    }

    /// Holds the answer to a lookup of the first of `actions`, which falls back to any second, against the ledger.
    /// Returns the outcome of a hit.
    fn judge(&self, actions: &[usize], hit: Option<ActionResult>, ensure_outputs: bool) -> Option<usize> {
        let (before, ledger, now) = (&self.before, self.ledger.lock().clone(), self.world.now());
        let instance = |action: usize| self.universe.actions[action].instance().as_str();
        let Some(hit) = hit else {
            let promised = |subject| before.must_be_present(subject, now);
            let complete =
                |outcome: &usize| self.universe.outcomes[*outcome].needs.iter().all(|it| promised(Subject::Item(*it)));
            self.tally.count("miss");
            for action in actions.iter().filter(|action| !ledger.invalidating.contains(instance(**action))) {
                assert!(
                    !promised(Subject::Action(*action))
                        || (ensure_outputs && !ledger.outcomes[action].iter().all(complete)),
                    "action {action} must hit"
                );
            }
            return None;
        };
        let outcome = hit.message().exit_code as usize;
        let may_have = |action: &usize| {
            let written = ledger.written.get(&(*action, outcome)).copied().unwrap_or(0);
            let is_current = ledger.outcomes.get(action).is_some_and(|it| it.contains(&outcome));
            let may_be_held = ledger.replaced.get(&(*action, outcome)).is_some_and(|until| self.began <= *until)
                && before.written_through.get(&(self.node, *action)).is_none_or(|own| written > *own);
            (is_current || may_be_held)
                && before.invalidated.get(instance(*action)).is_none_or(|began| written > *began)
        };
        self.tally.count("hit");
        assert!(
            actions.iter().any(may_have),
            "actions {actions:?} have outcome {outcome}, which is gone or was never theirs"
        );
        assert!(hit.message() == self.universe.outcomes[outcome].result.message(), "outcome {outcome} has changed");
        if ensure_outputs {
            self.universe.outcomes[outcome].needs.iter().for_each(|index| self.present(*index));
        }
        Some(outcome)
    }

    /// Points the build's actions to segments that name any action, or that hold random bytes.
    pub async fn spoil_record(&self) -> Result<()> {
        let actions = &self.universe.actions;
        let instance = actions[self.universe.build[fastrand::usize(..2)].start].instance();
        let pointer = Pointer { record: fastrand::u64(..), segment: fastrand::choice([0, u32::MAX]).unwrap() };
        let entry = |_| {
            let mut action = Digest::encode_list(&[fastrand::choice(actions).unwrap().action()]);
            action.truncate(if fastrand::u8(..10) == 0 { fastrand::usize(..40) } else { 40 });
            Entry { action, outcome: fastrand::u32(..), read: fastrand::u32(..), ..Default::default() }
        };
        let mut parts = Vec::new();
        for step in 0..3 {
            let segment = Segment { entries: (0..fastrand::usize(..40)).map(entry).collect(), ..Default::default() };
            let result = match fastrand::u8(..6) {
                0 => record::to_result(&fastrand::u64(..))?,
                1 => self.universe.outcomes[0].result.clone(),
                _ => record::to_result(&segment)?,
            };
            parts.push((record::segment_key(instance, pointer.plus(step)), result));
        }
        for key in &actions[self.universe.build[0].clone()] {
            parts.push((record::pointer_key(instance, key.action()), record::to_result(&pointer)?));
        }
        self.tally.count("record spoiled");
        self.cache.put_results(parts, "").await
    }
}
