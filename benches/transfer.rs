//! Appends a file and replicates it between two daemons, beside a flushed copy and bare quinn.
//!
//! `SIZE` (1GiB) and `RUNS` (3) change the input and the number of runs. Medians are printed.

#[path = "common/bare_quinn.rs"]
mod bare_quinn;
mod common;

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use common::{Home, MIB, Result, median, peak_memory, random_file, scratch, seconds, setting};

fn main() -> Result {
    let (size, folder) = (setting("SIZE", 1 << 30)?, scratch()?);
    let input = random_file(folder.path(), size)?;
    let runs = (0..setting("RUNS", 3)?).map(|_| run(&input, size)).collect::<Result<Vec<_>>>()?;
    let [copy, append, quinn, quinn_jumbo, replicate, sender, receiver] =
        std::array::from_fn(|at| median(runs.iter().map(|run| run[at]).collect()));
    let rate = |seconds: f64| (size / MIB) as f64 / seconds;
    println!("{} MiB in 4 KiB blocks, median of {} runs", size / MIB, runs.len());
    println!("flushed plain copy              {:5.0} MiB/s", rate(copy));
    println!(
        "append                          {:5.0} MiB/s  {:.2} of the copy",
        rate(append),
        copy / append
    );
    println!("bare quinn, default packets     {:5.0} MiB/s", rate(quinn));
    println!("bare quinn, feedmesh's packets  {:5.0} MiB/s", rate(quinn_jumbo));
    println!(
        "replicate                       {:5.0} MiB/s  {:.2} and {:.2} of bare quinn",
        rate(replicate),
        quinn / replicate,
        quinn_jumbo / replicate
    );
    println!(
        "peak memory                     {sender:5.0} MiB sending, {receiver:.0} MiB receiving"
    );
    Ok(())
}

fn run(input: &Path, size: u64) -> Result<[f64; 7]> {
    let (writer, mirror, folder) = (Home::new()?, Home::new()?, scratch()?);
    let copy = seconds(|| flushed_copy(input, &folder.path().join("copy")))?;
    drop(folder);
    let (sender, receiver) = (writer.daemon()?, mirror.daemon()?);
    writer.run(&["create", "feed"])?;
    let append = seconds(|| writer.run(&["append", "feed", &input.to_string_lossy()]).map(drop))?;
    let link = writer.run(&["link", "feed"])?;
    let (quinn, quinn_jumbo) = (bare_quinn::seconds(size, 1452)?, bare_quinn::seconds(size, 6500)?);
    let replicate =
        seconds(|| mirror.run(&["subscribe", &link, "--name", "feed", "--wait"]).map(drop))?;
    let memory = (peak_memory(sender.0.id())?, peak_memory(receiver.0.id())?);
    if mirror.json(&["verify", "feed"])?["verified_blocks"] != size.div_ceil(4096) {
        return Err("the copy is not whole".into());
    }
    Ok([copy, append, quinn, quinn_jumbo, replicate, memory.0, memory.1])
}

/// Reads and writes every byte, so that no file system can share the blocks instead.
fn flushed_copy(from: &Path, to: &Path) -> Result {
    let (mut from, mut to, mut buffer) =
        (File::open(from)?, File::create(to)?, vec![0; MIB as usize]);
    while let length @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..length])?;
    }
    Ok(to.sync_all()?)
}
