//! Reports the progress of blocking work.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};
use crate::feed::Meter;
use crate::report::Progress;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Awaits blocking `work` and reports its meter. The work stops early if `closing` is cancelled
/// or this future is dropped.
pub(crate) async fn metered<T>(
    work: impl Future<Output = Result<T>>,
    meter: &Meter,
    closing: &CancellationToken,
    mut progress: impl FnMut(Progress),
) -> Result<T> {
    struct Stop<'a>(&'a Meter);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.cancel();
        }
    }
    let _stop = Stop(meter);
    let mut work = std::pin::pin!(closing.run_until_cancelled(work));
    loop {
        if let Ok(result) = tokio::time::timeout(PROGRESS_INTERVAL, &mut work).await {
            return result.ok_or_else(Error::closed)?;
        }
        let (done, total) = meter.read();
        progress(Progress { done, total: if total == 0 { 0 } else { total.max(done) } });
    }
}
