//! Works over a path with a round trip of 100 ms.

use crate::bare_quinn::Sender;
use crate::bulk::{BLOCK, MIB_PER_SECOND, Source};
use crate::common::{Home, MIB, Result, VALUE, keys, random_file, scratch, write_pairs};
use crate::path::{self, Path};
use crate::process::{timed, timed_printing};
use crate::report::{Field, Report, Unit};
use crate::{Rivals, Setup};

pub const GIGABIT: Path = Path { bits_per_second: 1e9, loss: 0.0 };
const KEYS: usize = 1_000_000;

/// Bare quinn runs with each of its congestion controllers, and the better one is the mark.
pub fn replicate(Setup { input, size, .. }: &Setup, report: &mut Report) -> Result {
    let (ours, unlimited) =
        (Source::of(input, BLOCK)?, Path { bits_per_second: f64::INFINITY, ..GIGABIT });
    for (name, path) in [("1 Gbit/s", GIGABIT), ("no rate limit", unlimited)] {
        let field = Field::default()
            .with("feedmesh", || feedmesh(&ours, path, *size))
            .with("bare quinn with Cubic", || quinn("cubic", path, *size))
            .with("bare quinn with BBR", || quinn("bbr", path, *size));
        let title = format!("Replicate {} MiB at 100 ms, {name}", size / MIB);
        report.compare(&title, MIB_PER_SECOND, field)?;
    }
    // Under loss, Cubic would take over an hour for the whole input.
    let lossy = Path { loss: 0.01, ..GIGABIT };
    for (controller, size) in [("bbr", size / 2), ("cubic", 2 * MIB)] {
        let config = format!("network.congestion = '{controller}'");
        let folder = scratch()?;
        let file = random_file(folder.path(), size)?;
        let ours = Source::configured("log", &config)?.holding(&file, BLOCK)?;
        let field = Field::default()
            .with("feedmesh", || feedmesh(&ours, lossy, size))
            .with("bare quinn", || quinn(controller, lossy, size));
        let title = format!("Replicate {} MiB at 100 ms, 1% loss, {controller}", size / MIB);
        report.compare(&title, MIB_PER_SECOND, field)?;
    }
    Ok(())
}

fn feedmesh(source: &Source, path: Path, size: u64) -> Result<f64> {
    Ok((size / MIB) as f64 / source.fetch(path.to(source.port)?)?)
}

fn quinn(controller: &str, path: Path, size: u64) -> Result<f64> {
    let sender = Sender::for_long_path(size, controller)?;
    Ok((size / MIB) as f64 / sender.fetch(path.to(sender.port)?)?.0)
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
