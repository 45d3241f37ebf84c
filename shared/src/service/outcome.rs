//! How a lookup went, for whoever counts them.

use std::sync::{Arc, OnceLock};

use crate::content::Instance;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    /// There is no result, or no longer: it expired or was invalidated.
    NeverStored,
    OutputsExpired,
    Failed,
}

pub struct LookupOutcome {
    pub instance: Instance,
    pub outcome: Outcome,
}

/// A request extension in which a lookup leaves its outcome, for the layer that counts them.
#[derive(Clone, Default)]
pub struct OutcomeSlot(Arc<OnceLock<LookupOutcome>>);

impl OutcomeSlot {
    pub fn get(&self) -> Option<&LookupOutcome> {
        self.0.get()
    }

    pub fn fill<T>(extensions: &http::Extensions, instance: &Instance, lookup: &Result<T>) {
        let outcome = match lookup {
            Ok(_) => Outcome::Hit,
            Err(Error::NotFound(_)) => Outcome::NeverStored,
            Err(Error::Incomplete(_)) => Outcome::OutputsExpired,
            Err(_) => Outcome::Failed,
        };
        if let Some(Self(slot)) = extensions.get() {
            _ = slot.set(LookupOutcome { instance: instance.clone(), outcome });
        }
    }
}
