//! Many daemons and many feeds: downloads from capped sources, a crowd around a capped writer,
//! and what idle feeds cost. An argument runs only `sources`, `crowd` or `feeds`.
//!
//! With `COLD=1`, `feeds` also empties the whole machine's page cache for one start. That needs root.

mod common;

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use common::{Daemon, Home, MIB, Result, memory, random_file, scratch, seconds, setting};
use feedmesh::{Config, FeedKind, HashKind, Key, Node};

fn main() -> Result {
    let only = std::env::args().skip(1).find(|arg| !arg.starts_with('-'));
    let wants = |part: &str| only.as_deref().is_none_or(|only| only == part);
    if wants("sources") {
        sources()?;
    }
    if wants("crowd") {
        crowd()?;
    }
    if wants("feeds") {
        mirror_feeds(&serve_feeds(10_000)?)?;
        serve_feeds(100_000)?;
    }
    Ok(())
}

fn with_config(config: &str) -> Result<Home> {
    let home = Home::new()?;
    fs::write(home.0.path().join("feedmesh.toml"), config)?;
    Ok(home)
}

fn writer(config: &str, size: u64) -> Result<(Home, Daemon, String)> {
    let (home, folder) = (with_config(config)?, scratch()?);
    let daemon = home.daemon()?;
    home.run(&["create", "feed"])?;
    home.run(&["append", "feed", &random_file(folder.path(), size)?.to_string_lossy()])?;
    let link = home.run(&["link", "feed"])?;
    Ok((home, daemon, link))
}

fn wait_until(mut condition: impl FnMut() -> Result<bool>) -> Result {
    let deadline = Instant::now() + Duration::from_secs(900);
    while !condition()? {
        if Instant::now() > deadline {
            return Err("gave up waiting".into());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

fn sources() -> Result {
    let (_origin, origin, link) = writer("", 96 * MIB)?;
    let (mut mirrors, mut peers) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let home =
            with_config("[network]\nupload_limit = '16MiB'\n[discovery]\npeer_exchange = false")?;
        home.run(&["subscribe", &link, "--name", "feed", "--wait"])?;
        home.run(&["unsubscribe", "feed"])?;
        let daemon = home.daemon()?;
        peers.push(format!(
            "peer={}",
            home.json(&["status"])?["listen"].as_str().ok_or("no address")?
        ));
        mirrors.push((daemon, home));
    }
    drop(origin);
    let key = link.split('?').next().unwrap_or_default();
    let download = |count: usize| {
        seconds(|| {
            Home::new()?
                .run(&["subscribe", &format!("{key}?{}", peers[..count].join("&")), "--wait"])
                .map(drop)
        })
    };
    let (one, three) = (download(1)?, download(3)?);
    println!(
        "96 MiB from sources capped at 16 MiB/s: one {one:.2} s, three {three:.2} s, {:.2} times as fast",
        one / three
    );
    Ok(())
}

fn crowd() -> Result {
    const SIZE: u64 = 256 * MIB;
    let (source, _daemon, link) = writer("[network]\nupload_limit = '8MiB'", SIZE)?;
    let start = |_| Home::new().and_then(|home| Ok((home.daemon()?, home)));
    let mut crowd = (0..16).map(start).collect::<Result<Vec<_>>>()?;
    let time = seconds(|| {
        crowd.iter().try_for_each(|(_, home)| {
            home.run(&["subscribe", &link, "--name", "feed"]).map(drop)
        })?;
        source.run(&["wait", "feed", "--replicas", "16", "--timeout", "60s"]).map(drop)
    })?;
    let sent = source.json(&["status"])?["bytes_served"].as_f64().ok_or("no count")?;
    println!(
        "16 daemons, 256 MiB, writer capped at 8 MiB/s: {time:.1} s, and the writer sent {:.2} times the feed",
        sent / SIZE as f64
    );

    crowd.drain(..8);
    let folder = scratch()?;
    source.run(&["append", "feed", &random_file(folder.path(), MIB)?.to_string_lossy()])?;
    let time =
        seconds(|| source.run(&["wait", "feed", "--replicas", "8", "--timeout", "60s"]).map(drop))?;
    println!("with the first 8 killed, the others held 1 MiB more durably after {time:.1} s");
    Ok(())
}

/// A daemon with many feeds of one block each.
struct Server {
    daemon: Daemon,
    home: Home,
    keys: Vec<Key>,
}

fn daemon_with_few_descriptors(home: &Home) -> Result<Daemon> {
    let plain = home.command(&["daemon", "--listen", "127.0.0.1:0"]);
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -n 256; exec "$0" "$@""#]);
    command.arg(plain.get_program()).args(plain.get_args());
    home.start(command)
}

fn serve_feeds(count: usize) -> Result<Server> {
    let source = Home::new()?;
    let keys = tokio::runtime::Runtime::new()?.block_on(async {
        let node = Node::open(source.0.path(), Config::default()).await?;
        let create = |index| {
            let node = node.clone();
            async move {
                let feed =
                    node.create(&format!("feed{index}"), FeedKind::Log, HashKind::Sha256).await?;
                feed.append([[7; 100]]).await.map(|_| feed.key())
            }
        };
        let keys = (0..count).map(create).collect::<tokio::task::JoinSet<_>>().join_all().await;
        node.shutdown().await?;
        keys.into_iter().collect::<feedmesh::Result<Vec<_>>>()
    })?;
    if setting("COLD", 0)? == 1 {
        rustix::fs::sync();
        fs::write("/proc/sys/vm/drop_caches", "3")?;
        time_start(&source, &format!("{count} feeds, from the disk"))?;
    }
    for folder in fs::read_dir(source.0.path().join("feeds"))? {
        // The staging folder has no record.
        _ = fs::read(folder?.path().join("feed.json"));
    }
    let daemon = time_start(&source, &format!("{count} feeds, with their records in memory"))?;
    Ok(Server { daemon, home: source, keys })
}

fn time_start(home: &Home, title: &str) -> Result<Daemon> {
    let (began, daemon) = (Instant::now(), daemon_with_few_descriptors(home)?);
    let opening = began.elapsed();
    wait_until_idle(daemon.0.id())?;
    println!(
        "{title}: ready in {opening:.2?}, all checked after {:.1?}, and then {:.0} MiB",
        began.elapsed(),
        memory(daemon.0.id(), "VmRSS:")?
    );
    Ok(daemon)
}

fn mirror_feeds(Server { daemon: server, home: source, keys }: &Server) -> Result {
    let address = source.json(&["status"])?["listen"].to_string();
    let tables: String =
        keys.iter().map(|key| format!("[[subscription]]\nfeed = '{key}'\n")).collect();
    let mirror = with_config(&format!("peers = [{address}]\n{tables}"))?;
    let (began, client) = (Instant::now(), daemon_with_few_descriptors(&mirror)?);
    wait_until(|| {
        // This report is costly, and so is not taken while there is work.
        wait_until_idle(client.0.id())?;
        let peers = source.json(&["peers"])?;
        let whole = peers[0]["shared"]
            .as_array()
            .map_or(0, |feeds| feeds.iter().filter(|feed| feed["durable"] == true).count());
        Ok(whole == keys.len() && peers[1].is_null())
    })?;
    println!("  created and replicated over one connection in {:.1?}", began.elapsed());

    std::thread::sleep(Duration::from_secs(3));
    let (pids, idle) = ([server.0.id(), client.0.id()], Duration::from_secs(10));
    let before = [cpu_seconds(pids[0])?, cpu_seconds(pids[1])?];
    std::thread::sleep(idle);
    for ((role, pid), before) in ["server", "mirror"].into_iter().zip(pids).zip(before) {
        let load = (cpu_seconds(pid)? - before) / idle.as_secs_f64() * 100.0;
        println!("  idle {role}: {load:.1}% of a core, {:.0} MiB", memory(pid, "VmRSS:")?);
    }
    Ok(())
}

fn wait_until_idle(pid: u32) -> Result {
    wait_until(|| {
        let before = cpu_seconds(pid)?;
        std::thread::sleep(Duration::from_millis(200));
        Ok(cpu_seconds(pid)? == before)
    })
}

fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let ticks = stat
        .rsplit(')')
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .skip(11)
        .take(2)
        .map(str::parse::<f64>);
    // Linux reports these in hundredths of a second.
    Ok(ticks.sum::<std::result::Result<f64, _>>()? / 100.0)
}
