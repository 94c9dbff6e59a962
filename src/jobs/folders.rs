//! Keeps the folders of the config published and mirrored.

use tracing::{info, warn};

use crate::error::{ErrorKind, Result};
use crate::handle::{Context, Feed, IfMissing};
use crate::merkle::HashKind;
use crate::tasks::OwnedTask;
use crate::trees::folder::{CheckedOut, Committed};
use crate::trees::versions::FeedKind;

/// Keeps the config's folders published and mirrored, for as long as the handles live.
pub(crate) async fn run_declared_folders(context: &Context) -> Result<Vec<OwnedTask>> {
    let mut tasks = Vec::new();
    let context = context.for_tasks();
    for publish in context.config().publish.clone() {
        let feed = match Feed::find(&context, publish.name.parse()?).await {
            Err(error) if error.kind() == ErrorKind::NoSuchFeed => {
                Feed::create(&context, &publish.name, FeedKind::Folder, HashKind::default()).await
            }
            result => result,
        };
        tasks.push(context.tasks().spawn_owned(async move {
            let (name, dir) = (&publish.name, &publish.dir);
            let report = |result: Result<Committed>| match result {
                Ok(done) => info!(
                    feed = name,
                    version = done.commit.version,
                    changes = done.changes,
                    skipped = done.skipped.len(),
                    "folder committed"
                ),
                Err(error) => {
                    warn!(feed = name, error = error.to_string(), "folder not committed")
                }
            };
            give_up(name, async { Err(feed?.folder().watch(dir, report).await) }.await);
        }));
    }
    for mirror in context.config().mirror.clone() {
        let feed = Feed::open(&context, mirror.feed, IfMissing::AddCopy).await;
        tasks.push(context.tasks().spawn_owned(async move {
            let label = feed.as_ref().map_or(String::new(), |feed| feed.replica.label());
            let report = |result: Result<CheckedOut>| match result {
                Ok(done) => {
                    info!(
                        feed = label,
                        version = done.version,
                        written = done.written,
                        removed = done.removed,
                        "folder checked out"
                    );
                    if let Some(first) = done.conflicts.first() {
                        warn!(
                            feed = label,
                            conflicts = done.conflicts.len(),
                            path = first.path,
                            reason = first.reason,
                            "local files kept"
                        );
                    }
                }
                Err(error) => {
                    warn!(feed = label, error = error.to_string(), "folder not checked out")
                }
            };
            give_up(
                &label,
                async { Err(feed?.folder().follow(&mirror.dir, &mirror.path, report).await) }.await,
            );
        }));
    }
    Ok(tasks)
}

fn give_up(feed: &str, result: Result<()>) {
    if let Some(error) = result.err().filter(|error| error.kind() != ErrorKind::Closed) {
        tracing::error!(feed, error = error.to_string(), "folder sync stopped");
    }
}
