//! Sets how much of a feed this copy keeps.

use tracing::info;

use super::Feed;
use crate::config::Retention;
use crate::error::{Error, ErrorKind, Result};
use crate::home::{Backlog, Replica, worth_fetching_from};

impl Feed {
    /// Sets when this copy's oldest blocks expire, or its oldest versions are pruned, and applies
    /// that now. The rule is kept in the home.
    /// [`Retention::default`] keeps everything from here on.
    ///
    /// A node from [`Node::start`](crate::Node::start) applies it all the time, and any other
    /// whenever it appends or fetches. On the writer, an expired block may be gone for good.
    pub async fn retain(&self, retention: Retention) -> Result<()> {
        let set = async {
            self.check_retention(retention)?;
            let rule = Some(retention).filter(|rule| *rule != Retention::default());
            self.update(None, move |record| record.retention = rule).await?;
            info!(feed = self.replica.label(), keeps = retention.to_string(), "retention set");
            Ok(())
        };
        set.await.map_err(self.failed("set the retention of"))?;
        self.expire().await.map(drop).map_err(|error| {
            Error::new(error.kind(), format_args!("{error}; the rule is recorded, and stays"))
        })
    }

    pub(super) fn check_retention(&self, retention: Retention) -> Result<()> {
        retention.check()?;
        if self.replica.settings().declared_retention().is_some() {
            let message = "the config has a `retain` for it; change it there";
            return Err(Error::new(ErrorKind::Refused, message));
        }
        if retention != Retention::default() {
            self.replica.check_can_expire(retention)?;
        }
        Ok(())
    }

    /// Expires what is due.
    pub(crate) async fn expire(&self) -> Result<Backlog> {
        if self.replica.has_versions() {
            return self.prune().await.map_err(self.failed("prune"));
        }
        let skip_to = self.first_worth_fetching().await.unwrap_or(0);
        let expired = self.run(move |replica: &Replica| replica.expire(skip_to)).await;
        expired.map_err(self.failed("expire blocks of"))
    }

    /// Where a copy that is far behind should go on, if all that its size can hold is on offer
    /// from there.
    async fn first_worth_fetching(&self) -> Option<u64> {
        let (store, missing) = (self.replica.store(), self.replica.missing());
        let is_behind = self.replica.wants_all_new() && !store.is_writable() && !missing.is_empty();
        let size = self.replica.settings().retention().size.filter(|_| is_behind)?;
        let unavailable = self.swarm().sessions.unavailable(self.replica.id(), missing.clone());
        // While a peer is busy, its head is known before its offer of the newest blocks is.
        let length = store.summary().length;
        let end = unavailable.run_at(length - 1).map_or(length, |newest| newest.start);
        let find = move |replica: &Replica| worth_fetching_from(replica.store(), end, size);
        let first = self.run(find).await.ok()?;
        let is_on_offer = unavailable.count_within(first..end) == 0;
        (is_on_offer && missing.count_within(0..first) > 0).then_some(first)
    }
}
