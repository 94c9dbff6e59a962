//! Starts two nodes on loopback, and replicates a file from one to the other.
//!
//! ```sh
//! cargo run --release --example replicate -- FILE
//! ```

use std::error::Error;
use std::time::Instant;

use feedmesh::{Chunking, Config, FeedKind, HashKind, Node, Span, Subscription};
use tokio::fs::File;
use tokio::io::AsyncReadExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: replicate FILE")?;
    let homes = tempfile::tempdir()?;
    let mut config = Config::default();
    config.listen = "127.0.0.1:0".parse()?;
    let writer = Node::start(homes.path().join("writer"), config.clone()).await?;
    let mirror = Node::start(homes.path().join("mirror"), config).await?;

    let feed = writer.create("file", FeedKind::Log, HashKind::Sha256).await?;
    let blocks = feed.append_from(File::open(&path).await?, Chunking::default()).await?;
    println!("appended {} blocks to {}", blocks.end, feed.link());

    let started = Instant::now();
    let copy = mirror.subscribe(feed.link(), Subscription::default()).await?;
    copy.sync(|_progress| {}).await?;
    println!("replicated {} bytes in {:.2?}", copy.info().byte_length, started.elapsed());

    // The mirror needs the writer no more.
    writer.shutdown().await?;
    let mut original = File::open(&path).await?;
    let mut reader = copy.read(Span::ALL).await?;
    while let Some(chunk) = reader.next().await? {
        let mut expected = vec![0; chunk.data().len()];
        original.read_exact(&mut expected).await?;
        if chunk.data() != expected {
            return Err(format!("bytes {:?} differ", chunk.byte_range()).into());
        }
    }
    if original.read(&mut [0]).await? > 0 {
        return Err("the copy is shorter than the file".into());
    }
    println!("the copy is identical");
    Ok(mirror.shutdown().await?)
}
