//! How long a daemon takes to start after a kill, with a small feed and with a large one.
//!
//! Each kill comes right after an append, before its checkpoint. `SIZE` (1GiB) is the small
//! feed, and the large one is ten times that.

mod common;

use std::process::Stdio;

use common::{Home, MIB, Result, median, seconds, setting, write_random};

fn main() -> Result {
    let small = setting("SIZE", 1 << 30)?;
    for size in [small, 10 * small] {
        let home = Home::new()?;
        let mut daemon = home.daemon()?;
        home.run(&["create", "feed"])?;
        let (mut times, mut total) = (Vec::new(), 0);
        for bytes in [size].into_iter().chain([4 * MIB; 8]) {
            let mut append = home.command(&["append", "feed"]).stdin(Stdio::piped()).spawn()?;
            write_random(&mut append.stdin.take().ok_or("no stdin")?, bytes)?;
            append.wait()?;
            drop(daemon);
            total += bytes;
            let mut restarted = None;
            times.push(seconds(|| home.daemon().map(|daemon| restarted = Some(daemon)))? * 1000.0);
            daemon = restarted.ok_or("no daemon")?;
            if home.json(&["info", "feed"])?["byte_length"] != total {
                return Err("an append was lost".into());
            }
        }
        println!(
            "{:6} MiB: {:.1} ms after the one large append, median {:.1} ms",
            size / MIB,
            times[0],
            median(times.clone())
        );
    }
    Ok(())
}
