//! What a call adds to the bill, beside its requests to the stores.

use std::io::{self, Write};
use std::time::Duration;

use http::HeaderValue;
use idlecache_shared::meter::bill::{self, Item};

/// Everything since the last reply, for a call that kept a function of this size busy for `time`.
pub fn header(time: Duration, megabytes: u64) -> Option<HeaderValue> {
    let time_item =
        if cfg!(target_arch = "aarch64") { Item::ArmMegabyteMilliseconds } else { Item::X86MegabyteMilliseconds };
    time_item.charge(time.as_micros().div_ceil(1000) * u128::from(megabytes));
    Item::FunctionCalls.charge(1);
    bill::take().without_transfer().to_string().try_into().ok()
}

/// The standard output, which CloudWatch bills by the byte. The module turns off Lambda's own lines for each call.
pub struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stdout().write(bytes).inspect(|count| Item::LogBytes.charge(*count))
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}
