//! Named places in a feed, for readers that go on where they stopped.

use super::Feed;
use crate::error::{Error, ErrorKind, Result};
use crate::home::Replica;
use crate::names::check_label;

const MAX_CURSORS: usize = 256;

impl Feed {
    /// The block that the cursor `name` reads next, if there is such a cursor.
    pub fn cursor(&self, name: &str) -> Option<u64> {
        self.replica.settings().read(|record| record.cursors.get(name).copied())
    }

    /// Durably moves a cursor to `block`, or makes it there. `None` removes it.
    ///
    /// A cursor belongs to this copy of the feed, and keeps no block from expiring.
    pub async fn set_cursor(&self, name: &str, block: Option<u64>) -> Result<()> {
        check_label("cursor name", name)?;
        let count = self.replica.settings().read(|record| record.cursors.len());
        let is_new = block.is_some() && self.cursor(name).is_none();
        if is_new && count >= MAX_CURSORS {
            let message = format!("it is at the limit of {MAX_CURSORS} cursors; remove one");
            return Err(self.failed("add a cursor to")(Error::new(ErrorKind::TooLarge, message)));
        }
        let name = name.to_owned();
        let set = move |replica: &Replica| {
            replica.settings().update(|record| match block {
                Some(block) => _ = record.cursors.insert(name, block),
                None => _ = record.cursors.remove(&name),
            })
        };
        self.run(set).await.map_err(self.failed("move the cursor of"))?;
        if is_new || block.is_none() {
            self.swarm().sessions.review_suppliers(&self.replica);
        }
        Ok(())
    }
}
