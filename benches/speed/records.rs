//! A log of 100-byte records, each a block of its own: appended and replicated.

use std::fs;

use feedmesh::{Config, FeedKind, HashKind, Node};

use crate::Setup;
use crate::bulk::Source;
use crate::common::{Result, scratch};
use crate::process::{role, timed, timed_printing};
use crate::report::{Field, Report, Unit};

const COUNT: u64 = 200_000;
const SIZE: u64 = 100;
const BATCH: u64 = 1000;

pub fn run(Setup { rivals, .. }: &Setup, report: &mut Report) -> Result {
    let (folder, mut rng) = (scratch()?, fastrand::Rng::with_seed(1));
    let byte = |at| if at % SIZE == 0 { b'\n' } else { rng.alphanumeric() as u8 };
    let file = &folder.path().join("records");
    fs::write(file, (1..=COUNT * SIZE).map(byte).collect::<Vec<_>>())?;
    let (rate, unit) = (|seconds: f64| COUNT as f64 / seconds, Unit::Rate("records/s"));

    let field = Field::default()
        .with("feedmesh, append --lines FILE", || {
            let source = Source::new("log")?;
            Ok(rate(timed(source.home.command(&["append", "feed", "--lines"]).arg(file))?.0))
        })
        .with("feedmesh, 1,000 to a durable call", || {
            let home = scratch()?;
            let mut append = role(&["append-records"])?;
            timed_printing(append.args([home.path(), file]), &COUNT.to_string()).map(rate)
        })
        .with_some("Hypercore 11, 1,000 to a call", rivals, |rivals| {
            rivals.hypercore_append(scratch()?.path(), file, SIZE, BATCH).map(rate)
        });
    report.compare("Append 200,000 records of 100 bytes", unit, field)?;

    let ours = Source::of(file, SIZE)?;
    let serve = |rivals| Result::Ok((rivals, crate::Rivals::hypercore_source(rivals, file, SIZE)?));
    let theirs = rivals.as_ref().map(serve).transpose()?;
    let field = Field::default().with("feedmesh", || ours.fetch(ours.port).map(rate)).with_some(
        "Hypercore 11",
        &theirs,
        |(rivals, source)| rivals.hypercore_fetch(source, COUNT).map(rate),
    );
    report.compare("Replicate 200,000 records of 100 bytes", unit, field)
}

/// Appends through the library, and prints the feed's length.
#[tokio::main]
pub async fn append_in_calls(args: &[&str]) -> Result {
    let &[home, file] = args else { return Err("usage: HOME FILE".into()) };
    let node = Node::open(home, Config::default()).await?;
    let feed = node.create("feed", FeedKind::Log, HashKind::default()).await?;
    for batch in fs::read(file)?.chunks((BATCH * SIZE) as usize) {
        feed.append(batch.chunks(SIZE as usize)).await?;
    }
    println!("{}", feed.info().length);
    Ok(node.shutdown().await?)
}
