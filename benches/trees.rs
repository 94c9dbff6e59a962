//! Maps and folders: the size of proofs, and the time and memory that large ones take.

mod common;

use std::fs;

use common::{Home, Result, VALUE, keys, peak_memory, scratch, seconds, write_pairs};
use feedmesh::{Config, Entry, FeedRef, Node, ProofForm, Tree, TreeFailure};

type Operation = fn(&mut Tree<'_>) -> std::result::Result<(), TreeFailure>;

fn main() -> Result {
    let runtime = tokio::runtime::Runtime::new()?;
    let map = load(100_000)?;
    load(1_000_000)?;
    runtime.block_on(radix_proofs(&map))?;
    commit(10_000)?;
    runtime.block_on(folder_proofs(&commit(100_000)?))
}

fn load(count: usize) -> Result<Home> {
    let (home, folder) = (Home::new()?, scratch()?);
    let (path, daemon) = (folder.path().join("lines"), home.daemon()?);
    write_pairs(&path, count)?;
    home.run(&["create", "map", "--kind", "kv"])?;
    let time = seconds(|| home.run(&["kv", "load", "map", &path.to_string_lossy()]).map(drop))?;
    let size = home.json(&["info", "map"])?["byte_length"].as_f64().ok_or("no size")?;
    println!(
        "kv load, {count:7} keys: {time:.2} s, peak {:.0} MiB, {:.0} bytes a key in the feed",
        peak_memory(daemon.0.id())?,
        size / count as f64
    );
    Ok(home)
}

/// The proof of no key has everything but the tree's part, so the difference is that part.
async fn radix_proofs(home: &Home) -> Result {
    const SAMPLES: usize = 2000;
    let node = Node::open(home.0.path(), Config::default()).await?;
    let (map, mut bare, mut total) =
        (node.feed("map".parse::<FeedRef>()?).await?.map(), Vec::new(), 0);
    map.prove([""; 0], &mut bare).await?;
    for key in keys().step_by(50).take(SAMPLES) {
        let mut proof = Vec::new();
        map.prove([&key], &mut proof).await?;
        // The question repeats the key, behind a tag and a length.
        total += proof.len() - bare.len() - (key.len() + 2) - VALUE.len();
    }
    println!(
        "radix proof for one of 100000 keys: mean {} bytes, and {} for the signed head",
        total / SAMPLES,
        bare.len()
    );
    Ok(node.shutdown().await?)
}

fn commit(count: usize) -> Result<Home> {
    let (home, folder) = (Home::new()?, scratch()?);
    (0..count).try_for_each(|index| {
        fs::write(folder.path().join(format!("file-{index:06}")), index.to_string())
    })?;
    let daemon = home.daemon()?;
    home.run(&["create", "folder", "--kind", "folder"])?;
    let time = seconds(|| {
        home.run(&["folder", "commit", "folder", &folder.path().to_string_lossy()]).map(drop)
    })?;
    let size = home.json(&["info", "folder"])?["byte_length"].as_f64().ok_or("no size")?;
    println!(
        "folder commit, {count:6} files in one directory: {time:.2} s, peak {:.0} MiB, {:.0} bytes a file in the feed",
        peak_memory(daemon.0.id())?,
        size / count as f64
    );
    Ok(home)
}

async fn folder_proofs(home: &Home) -> Result {
    let node = Node::open(home.0.path(), Config::default()).await?;
    let folder = node.feed("folder".parse::<FeedRef>()?).await?.folder();
    let operations: [(&str, Operation); 4] = [
        ("find", |tree| tree.find("file-054321").map(drop)),
        ("list 100", |tree| tree.list("", 54_321, 100).map(drop)),
        ("add", |tree| tree.add("file-054321x", Entry::Directory)),
        ("100 finds", |tree| {
            (0..100).try_for_each(|index| tree.find(format!("file-{:06}", index * 997)).map(drop))
        }),
    ];
    for (name, operation) in operations {
        let size =
            async |form| Result::Ok(folder.prove_with(form, operation).await?.1.to_bytes().len());
        println!(
            "{name:9} among 100000 names: tree proof {:6} bytes, stream proof {:6}",
            size(ProofForm::Tree).await?,
            size(ProofForm::Stream).await?
        );
    }
    Ok(node.shutdown().await?)
}
