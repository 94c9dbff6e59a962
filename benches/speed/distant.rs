//! Works over a path with a round trip of 100 ms.

use crate::bare_quinn::Sender;
use crate::bulk::{BLOCK, MIB_PER_SECOND, Source};
use crate::common::{Home, MIB, Result, VALUE, keys, random_file, scratch, write_pairs};
use crate::path::{self, Path};
use crate::process::{timed, timed_printing};
use crate::report::{Field, Report, Unit};
use crate::{Rivals, Setup};

const GIGABIT: Path = Path { bits_per_second: 1e9, loss: 0.0 };
const KEYS: usize = 1_000_000;

/// Bare quinn runs with each of its congestion controllers, and the better one is the mark.
pub fn replicate(&Setup { size, .. }: &Setup, report: &mut Report) -> Result {
    let paths = [
        ("1 Gbit/s", GIGABIT, size),
        ("no rate limit", Path { bits_per_second: f64::INFINITY, ..GIGABIT }, size),
        ("1 Gbit/s and 1% loss", Path { loss: 0.01, ..GIGABIT }, size / 8),
    ];
    for (name, path, size) in paths {
        let folder = scratch()?;
        let ours = Source::of(&random_file(folder.path(), size)?, BLOCK)?;
        let quinn = |controller, size| {
            let sender = Sender::start(size, controller)?;
            Ok((size / MIB) as f64 / sender.fetch(path.to(sender.port)?)?.0)
        };
        // Under loss, Cubic would take a quarter of an hour for the whole input.
        let cubic_size = if path.loss > 0.0 { 4 * MIB } else { size };
        let field = Field::default()
            .with("feedmesh", || Ok((size / MIB) as f64 / ours.fetch(path.to(ours.port)?)?))
            .with("bare quinn with BBR", || quinn("bbr", size))
            .with("bare quinn with Cubic", || quinn("cubic", cubic_size));
        let title = format!("Replicate {} MiB at 100 ms, {name}", size / MIB);
        report.compare(&title, MIB_PER_SECOND, field)?;
    }
    Ok(())
}

pub fn lookup(Setup { rivals, .. }: &Setup, report: &mut Report) -> Result {
    let (folder, ours) = (scratch()?, Source::new("kv")?);
    let file = folder.path().join("pairs");
    write_pairs(&file, KEYS)?;
    timed(ours.home.command(&["kv", "load", "feed"]).arg(&file))?;
    let serve = |rivals| Result::Ok((rivals, Rivals::hyperbee_source(rivals, &file)?));
    let theirs = rivals.as_ref().map(serve).transpose()?;

    let [mut our_keys, mut their_keys] = [(); 2].map(|()| keys().take(KEYS).step_by(7919));
    let field = Field::default()
        .with("feedmesh", || {
            let (link, key) = (ours.link(GIGABIT.to(ours.port)?), our_keys.next().ok_or("no key")?);
            Ok(1000.0
                * timed_printing(&mut Home::new()?.command(&["kv", "get", &link, &key]), VALUE)?)
        })
        .with_some("Hyperbee", &theirs, |(rivals, source)| {
            let (core, port) = (scratch()?, path::tcp_to(source.port)?.to_string());
            let mut get = rivals.node("bee-get", core.path());
            get.args([&port, &source.name, &their_keys.next().ok_or("no key")?]);
            Ok(1000.0 * timed_printing(&mut get, VALUE)?)
        });
    report.compare("Cold lookup of one key in 1,000,000, at 100 ms", Unit::Cost("ms"), field)
}
