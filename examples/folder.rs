//! Commits a directory, checks it out on another node, and proves an operation of our own.
//!
//! ```sh
//! cargo run --release --example folder -- DIR
//! ```

use std::error::Error;

use feedmesh::{Config, Entry, FeedKind, HashKind, Node, ProofForm, Root, Tree, TreeFailure};

/// Adds a directory, and returns the number of entries at the top before and after.
fn add_archive(tree: &mut Tree<'_>) -> Result<[Option<u64>; 2], TreeFailure> {
    let before = tree.length("")?;
    tree.add("archive", Entry::Directory)?;
    Ok([before, tree.length("")?])
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let directory = std::env::args_os().nth(1).ok_or("usage: folder DIR")?;
    let homes = tempfile::tempdir()?;
    let mut config = Config::default();
    config.listen = "127.0.0.1:0".parse()?;
    let writer = Node::start(homes.path().join("writer"), config).await?;
    let feed = writer.create("files", FeedKind::Folder, HashKind::Sha256).await?;
    let committed = feed.folder().commit(directory, false, |_progress| {}).await?;
    println!("committed {} entries", committed.changes);

    let reader = Node::open(homes.path().join("reader"), Config::default()).await?;
    let folder = reader.feed(feed.link()).await?.folder();
    let checked_out = folder.checkout(homes.path().join("copy"), "", |_progress| {}).await?;
    println!("checked out {} files", checked_out.written);

    // Whoever trusts the root can run the operation again on the proof alone.
    let (_, proof) = feed.folder().prove_with(ProofForm::Tree, add_archive).await?;
    let trusted = Root(folder.version().await?.root[..].try_into()?);
    let lengths = proof.verify(trusted, add_archive)?;
    println!("{} bytes prove {lengths:?} and {:?}", proof.to_bytes().len(), proof.after());

    reader.shutdown().await?;
    Ok(writer.shutdown().await?)
}
