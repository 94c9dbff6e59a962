//! The end of a long log, read from an empty home over a path with a round trip of 100 ms.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use crate::Setup;
use crate::bulk::Source;
use crate::common::{Home, Result, scratch};
use crate::distant::GIGABIT;
use crate::process::timed;
use crate::report::{Report, Unit};

const OLD_LINES: u64 = 10_000_000;
const NEW_LINES: u64 = 500;
const RUNS: usize = 5;

pub fn run(_: &Setup, report: &mut Report) -> Result {
    let (folder, source) = (scratch()?, Source::new("log")?);
    let file = folder.path().join("lines");
    let append = |lines| {
        write_lines(&file, lines)?;
        timed(source.home.command(&["append", "feed", "--lines"]).arg(&file))
    };
    append(OLD_LINES)?;
    // Marks count in seconds.
    std::thread::sleep(Duration::from_secs(2));
    let since = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    append(NEW_LINES)?;
    let newest = fs::read_to_string(&file)?;

    let (mut times, mut traffic) = (Vec::new(), Vec::new());
    for (name, flags, lines) in
        [("-n 50", ["-n", "50"], 50), ("--since", ["--since", &since], NEW_LINES)]
    {
        let (mut milliseconds, mut bytes) = (Vec::new(), Vec::new());
        for _ in 0..RUNS {
            let (port, carried) = GIGABIT.counting_to(source.port)?;
            let (seconds, output) =
                timed(Home::new()?.command(&["cat", &source.link(port)]).args(flags))?;
            if output.lines().count() as u64 != lines || !newest.trim_end().ends_with(&output) {
                return Err(format!("cat {name} printed the wrong lines").into());
            }
            milliseconds.push(1000.0 * seconds);
            bytes.push(carried.load(Relaxed) as f64 - output.len() as f64);
        }
        times.push((name, milliseconds));
        traffic.push((name, bytes));
    }
    report.record("The end of 10,000,000 lines, at 100 ms", Unit::Cost("ms"), times);
    report.record("UDP in both directions, less what is printed", Unit::Cost("bytes"), traffic);
    Ok(())
}

fn write_lines(path: &Path, count: u64) -> Result {
    let (mut file, mut rng) =
        (BufWriter::new(File::create(path)?), fastrand::Rng::with_seed(count));
    for line in 0..count {
        let (item, size) = (rng.u32(..100_000), rng.u32(..9000));
        writeln!(
            file,
            "{line:010} web-1 app[1204]: GET /api/items/{item} status=200 bytes={size}"
        )?;
    }
    Ok(file.flush()?)
}
