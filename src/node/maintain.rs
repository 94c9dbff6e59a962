//! Verifies, repairs and clears a feed.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::demand::Demand;
use super::{Feed, Progress, Verified};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::{Findings, Meter};
use crate::names::Interval;
use crate::runs::Runs;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

impl Feed {
    /// Hashes everything that is held, and checks every signature. Changes nothing.
    pub async fn verify(&self, progress: impl FnMut(Progress)) -> Result<Verified> {
        let meter = Arc::<Meter>::default();
        let work = self.run({
            let meter = meter.clone();
            move |replica| replica.store.verify(&meter)
        });
        let findings = metered(work, &meter, &self.replica.closing, progress)
            .await
            .map_err(self.failed("verify"))?;
        let mut report = self.report(&findings);
        report.intact = findings.is_clean() && report.damaged_blocks == 0;
        Ok(report)
    }

    /// Verifies, rebuilds damaged tree nodes and signatures where that is safe, drops damaged
    /// blocks, and fetches them again from the feed's peers.
    ///
    /// Blocks that no peer sends stay missing, and [`Verified::intact`] is then false.
    pub async fn repair(&self, progress: impl FnMut(Progress)) -> Result<Verified> {
        if self.replica.store.summary().head_damaged {
            // A peer's copy of the head saves every block below it.
            Demand::with_fresh_heads(self).try_head().await;
        }
        let meter = Arc::<Meter>::default();
        let cleared = self.replica.settings.read(|record| record.cleared());
        let work = self.run({
            let meter = meter.clone();
            move |replica| replica.store.repair(&cleared, &meter)
        });
        let findings = metered(work, &meter, &self.replica.closing, progress)
            .await
            .map_err(self.failed("repair"))?;
        let mut report = self.report(&findings);

        let damaged = self.replica.health.lock().damaged.clone();
        let fetched = if damaged.is_empty() {
            Ok(())
        } else {
            Demand::new(self).blocks(&damaged, |_| {}).await
        };
        self.swarm().checkpoint(&self.replica).await.map_err(self.failed("repair"))?;
        report.repaired_blocks = report.damaged_blocks
            - self
                .replica
                .store
                .held(|held| damaged.without(held).count())
                .min(report.damaged_blocks);
        report.intact = fetched.is_ok() && !self.replica.store.summary().head_damaged;
        report.error = fetched.err().map(|error| error.to_string());
        Ok(report)
    }

    /// Frees the disk space of `blocks`, and stops wanting them. Reading them fetches them again.
    ///
    /// On the writer this needs `force`, since it may hold the only copy.
    pub async fn clear(&self, blocks: impl Into<Interval>, force: bool) -> Result<()> {
        self.clear_blocks(blocks.into(), force).await.map_err(self.failed("clear"))
    }

    async fn clear_blocks(&self, blocks: Interval, force: bool) -> Result<()> {
        let length = self.replica.store.summary().length;
        if blocks.reach() > length {
            return Err(super::reader::past_the_end(blocks, "feed", length, "blocks"));
        }
        if self.replica.store.is_writable() && !force {
            let message = "this is the writer, which may hold the only copy of those blocks; \
                           use --force to clear them anyway";
            return Err(Error::new(ErrorKind::Refused, message));
        }
        let blocks = blocks.up_to(length);
        self.replica.health.lock().damaged.remove(blocks.clone());
        let unwanted = blocks.clone();
        self.update(None, move |record| record.change_cleared(|cleared| cleared.insert(unwanted)))
            .await?;
        self.run(move |replica| replica.store.clear(blocks)).await?;
        self.swarm().resume(&self.replica);
        Ok(())
    }

    /// Blocks that an earlier read dropped count as damaged until they are back.
    fn report(&self, findings: &Findings) -> Verified {
        let mut damaged: Runs = self.replica.health.lock().damaged.clone();
        damaged.insert_all(&findings.damaged);
        Verified {
            intact: false,
            verified_blocks: findings.proven.blocks.count(),
            damaged_blocks: damaged.count(),
            first_damaged_block: damaged.iter().next().map(|run| run.start),
            damaged_nodes: findings.mends.len() as u64,
            damaged_signatures: findings.signatures.len() as u64,
            repaired_blocks: 0,
            error: None,
        }
    }
}

/// Awaits blocking `work` and reports its meter. The work stops early if `closing` is cancelled
/// or this future is dropped.
pub(super) async fn metered<T>(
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
