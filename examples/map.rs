//! Publishes a map, and reads one key of it from a node that holds nothing.

use std::error::Error;
use std::io::Cursor;

use feedmesh::{Batch, Config, FeedKind, HashKind, Node, check_proof};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let homes = tempfile::tempdir()?;
    let mut config = Config::default();
    config.listen = "127.0.0.1:0".parse()?;
    let writer = Node::start(homes.path().join("writer"), config).await?;
    let feed = writer.create("ports", FeedKind::Kv, HashKind::Sha256).await?;

    let mut batch = Batch::default();
    batch.put("http", "80").put("https", "443").put("telnet", "23");
    feed.map().apply(batch).await?;
    feed.map().delete("telnet").await?;

    let reader = Node::open(homes.path().join("reader"), Config::default()).await?;
    let map = reader.feed(feed.link()).await?.map();
    println!("https is {:?}", map.get("https").await?);
    println!(
        "telnet is {:?}, and was {:?}",
        map.get("telnet").await?,
        map.at(1).get("telnet").await?
    );
    let mut keys = map.keys("http");
    while let Some(key) = keys.next().await? {
        println!("listed {}", String::from_utf8_lossy(&key));
    }

    // A proof needs nothing but the feed's key.
    let mut proof = Vec::new();
    map.prove(["http", "telnet"], &mut proof).await?;
    println!("proven: {}", check_proof(Cursor::new(proof), feed.key(), std::io::stdout())?);

    reader.shutdown().await?;
    Ok(writer.shutdown().await?)
}
