use bytes::Bytes;
use fastrand::Rng;

use super::*;
use crate::runs::Runs;
use crate::trees::directory::{List, Piece, StoredFile};
use crate::trees::folder::tests::Feed;
use crate::trees::versions::{BlockSource, Format};
use crate::trees::witness::TreeError;

/// Also returns all the bytes that the feed has gained.
fn store(feed: &mut Feed, content: &[u8], base: Option<&StoredFile>) -> (StoredFile, usize) {
    let before = feed.blocks.len();
    let mut writer = ContentWriter::new(feed, Format::Second, content.len() as u64, None, base);
    for window in content.chunks(WINDOW as usize) {
        writer.write(feed, &Bytes::copy_from_slice(window)).unwrap();
    }
    let (Content { hash, list }, _) = writer.finish(feed).unwrap();
    feed.sign().unwrap();
    (
        StoredFile::new(0o644, (0, 0), hash, list),
        feed.blocks[before..].iter().flatten().map(Bytes::len).sum(),
    )
}

fn read(
    feed: &mut Feed,
    file: &StoredFile,
    bytes: std::ops::Range<usize>,
) -> Result<Vec<u8>, TreeError> {
    let mut content = Vec::new();
    read_content(feed, file, bytes.start as u64..bytes.end as u64, |piece| {
        content.extend_from_slice(&piece);
        Ok::<_, TreeError>(())
    })?;
    Ok(content)
}

fn random(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

#[test]
fn an_update_costs_what_has_changed() {
    let (rng, feed) = (&mut Rng::with_seed(1), &mut Feed::new(2));
    let old = random(rng, 2_500_000);
    let (base, _) = store(feed, &old, None);
    let new = random(rng, 300);
    for (what, content) in [
        ("appended", [&old[..], &new].concat()),
        ("prepended", [&new, &old[..]].concat()),
        ("inserted", [&old[..1_500_000], &new, &old[1_500_000..]].concat()),
        ("overwritten", [&old[..70_000], &new, &old[70_300..]].concat()),
        ("cut and moved", [&old[2_000_000..], &new, &old[100_000..1_900_000]].concat()),
        ("behind a hole", [&old[..1 << 20], &[0; 1 << 20], &new, &old[1 << 20..]].concat()),
    ] {
        let (file, gained) = store(feed, &content, Some(&base));
        assert!(gained <= new.len(), "{what}: {gained} bytes");
        assert!(read(feed, &file, 0..content.len()).unwrap() == content, "{what}");
    }
}

#[test]
fn many_edits_leave_few_runs_and_little_waste() {
    let (rng, feed) = (&mut Rng::with_seed(2), &mut Feed::new(2));
    let mut content = random(rng, 400_000);
    let (mut file, _) = store(feed, &content, None);
    let (mut edited, mut gained, mut deepest) = (0, 0, 0);
    for round in 0..400 {
        let (length, at) =
            (if round % 8 == 0 { 12_000 } else { 20 }, rng.usize(..content.len() - 12_000));
        let new = random(rng, length + round % 3);
        content.splice(at..at + length, new);
        let (next, bytes) = store(feed, &content, Some(&file));
        (file, edited, gained) = (next, edited + length, gained + bytes);
        deepest = deepest.max(file.list.depth);

        let blocks: Runs = Layout::load(feed, &file.list).unwrap().blocks().collect();
        let used: usize =
            blocks.iter().flatten().map(|index| feed.block(index).unwrap().len()).sum();
        assert!(used < content.len() * 16 / 10 && blocks.run_count() < 40, "{used} in {blocks:?}");
        let part = at.saturating_sub(5000)..at + 5000;
        assert!(read(feed, &file, part.clone()).unwrap() == content[part]);
    }
    assert!(read(feed, &file, 0..content.len()).unwrap() == content);
    assert!(deepest > 0 && gained < 5 * edited, "{gained} bytes stored for {edited}");
}

#[test]
fn a_lost_block_of_the_old_file_is_stored_again() {
    let (rng, feed) = (&mut Rng::with_seed(3), &mut Feed::new(2));
    let content = random(rng, 300_000);
    let (base, _) = store(feed, &content, None);
    feed.blocks[2] = None;
    let (file, gained) = store(feed, &content, Some(&base));
    assert_eq!(gained, 64 << 10);
    assert!(read(feed, &file, 0..content.len()).unwrap() == content);
}

#[test]
fn a_few_lists_cannot_name_pieces_without_end() {
    let feed = &mut Feed::new(2);
    let mut list = List { depth: 0, pieces: vec![Piece { length: 1, at: 0 }; 256] };
    for depth in 1..4 {
        let mut bytes = Vec::new();
        list.encode(&mut bytes);
        let piece = Piece { length: list.length(), at: feed.push(&bytes).unwrap() };
        list = List { depth, pieces: vec![piece; 256] };
    }
    feed.sign().unwrap();
    assert!(matches!(Layout::load(feed, &list), Err(TreeError::Limit(_))));
}
