//! Peers that lie, stall, lag, leave, or lack the key.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::script::{Wire, endpoint, update};
use super::*;
use crate::merkle::{Blocks, Slice};
use crate::net::Control;
use crate::runs::Runs;

/// Eight requests' worth of blocks that all differ.
fn large() -> Vec<Vec<u8>> {
    (0..64u8).map(|index| vec![index; 128 << 10]).collect()
}

#[tokio::test]
async fn each_kind_of_lie_is_rejected_logged_and_made_good_by_another_peer() {
    let lies: [fn(&mut Slice); 5] = [
        |slice| slice.blocks = Blocks::join(slice.blocks.iter().map(|_| "x")).unwrap(),
        |slice| {
            slice
                .path
                .layers
                .iter_mut()
                .flat_map(|layer| &mut layer.right)
                .for_each(|node| node.hash[0] ^= 1)
        },
        |slice| {
            slice
                .path
                .layers
                .iter_mut()
                .flat_map(|layer| &mut layer.right)
                .for_each(|node| node.size += 1)
        },
        |slice| {
            slice
                .path
                .layers
                .iter_mut()
                .for_each(|layer| std::mem::swap(&mut layer.left, &mut layer.right))
        },
        |slice| slice.path.signature[0] ^= 1,
    ];
    let truth = numbered(16);
    let (source, half) = (Copy::with(&truth), Copy::replica());
    half.fetch(&source, Query::Blocks(0..5)).unwrap();
    for lie in lies {
        let liar = Script::start(&half, move |mut answer| {
            if let Some(Answer::Slice(slice)) = &mut answer {
                lie(slice);
            }
            Reply::Answer(answer)
        })
        .await;
        let node = TestNode::start().await;
        let feed = node.subscribe(&[&liar]).await;
        eventually("the liar is told", || liar.rejections.lock().contains(&Query::Blocks(0..5)))
            .await;
        assert!(logged(&["proof rejected", &liar.label, "blocks 0..5"]));
        assert_eq!(feed.info().held_blocks, 0);

        let honest = Script::honest(&source).await;
        node.subscribe(&[&honest]).await.sync(|_| {}).await.unwrap();
        assert_eq!(read_all(&feed).await, truth);
    }
}

#[tokio::test]
async fn a_peer_that_keeps_lying_is_shut_out_and_the_reader_is_told() {
    let other = Copy::with(["other"; 8]);
    let wrong = other.store.answer(&Query::Blocks(1..2)).unwrap();
    let liar = Script::start(&other, move |_| Reply::Answer(wrong.clone())).await;
    let node = TestNode::start().await;
    let feed = node.node.feed(Link::new(secret().key(), [liar.address])).await.unwrap();
    let error = feed.with_timeout(Duration::from_secs(3)).get(0).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Verification);

    node.subscribe(&[&liar]).await;
    eventually("it is shut out", || logged(&["peer shut out", &liar.label])).await;
    eventually("it stays out", || {
        node.node
            .peers()
            .iter()
            .any(|peer| peer.error.as_ref().is_some_and(|error| error.contains("shut out")))
    })
    .await;
    assert_eq!(liar.asked.lock().len(), 3);
    assert!(logged(&["peer joined", &liar.label, "FORGED"]) && !logged(&["\u{1b}"]));
}

#[tokio::test]
async fn a_replayed_head_does_not_shorten_the_feed() {
    let source = Copy::with(numbered(3));
    let old = source.duplicate();
    source.append(&numbered(9)[3..]).unwrap();
    let node = TestNode::start().await;
    let honest = Script::honest(&source).await;
    let feed = node.subscribe(&[&honest]).await;
    feed.sync(|_| {}).await.unwrap();

    let replayer = Script::honest(&old).await;
    node.subscribe(&[&replayer]).await.sync(|_| {}).await.unwrap();
    assert_eq!((feed.info().length, read_all(&feed).await), (9, numbered(9)));
}

#[tokio::test]
async fn work_moves_on_from_peers_that_are_silent_or_trickle() {
    let source = Copy::with(large());
    let silent = Script::start(&source, |_| Reply::Silence).await;
    let trickling = Script::start(&source, |_| Reply::Trickle).await;
    let node = TestNode::start().await;
    let feed = node.subscribe(&[&silent, &trickling]).await;
    eventually("both hold work", || {
        [&silent, &trickling].iter().all(|peer| !peer.asked.lock().is_empty())
    })
    .await;

    let honest = Script::honest(&source).await;
    node.subscribe(&[&honest]).await;
    eventually("all blocks arrive", || feed.info().held_blocks == 64).await;
    assert!(read_all(&feed).await == large());
}

#[tokio::test]
async fn after_a_restart_of_the_source_no_block_is_fetched_twice() {
    const BACK: usize = 1000;
    let (served, sent) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let reply = {
        let (served, sent) = (served.clone(), sent.clone());
        move |answer: Option<Answer>| {
            if let Some(Answer::Slice(slice)) = &answer {
                if (3..BACK).contains(&served.fetch_add(1, SeqCst)) {
                    return Reply::Silence;
                }
                sent.fetch_add(slice.blocks.count() as usize, SeqCst);
            }
            Reply::Answer(answer)
        }
    };
    let node = TestNode::start().await;
    let script = Script::start(&Copy::with(large()), reply).await;
    let feed = node.subscribe(&[&script]).await;
    let is_all_stored = || feed.info().held_blocks == sent.load(SeqCst) as u64;
    eventually("a part arrives", || served.load(SeqCst) > 3 && is_all_stored()).await;
    let held = feed.replica.store().held(Runs::clone);
    script.asked.lock().clear();
    script.hang_up();
    served.store(BACK, SeqCst);

    eventually("the rest arrives", || feed.info().held_blocks == 64).await;
    let blocks =
        |query: &Query| if let Query::Blocks(blocks) = query { blocks.clone() } else { 0..0 };
    let asked: Runs = script.asked.lock().iter().map(blocks).collect();
    assert!(!held.is_empty() && asked == Runs::from(0..64).without(&held), "{held:?} {asked:?}");
}

#[tokio::test]
async fn sparse_peers_at_different_lengths_get_what_the_other_can_prove() {
    let truth = numbered(40);
    let writer = Copy::with(&truth[..5]);
    let short = Copy::replica();
    let long = Copy::replica();
    short.fetch(&writer, Query::Blocks(4..5)).unwrap();
    writer.append(&truth[5..]).unwrap();
    long.fetch(&writer, Query::Blocks(20..22)).unwrap();

    let (node, long) = (TestNode::start().await, Script::honest(&long).await);
    let feed = node.subscribe(&[&long]).await;
    let mut wire = Wire::dial(&node.node).await.unwrap();
    eventually("the longer peer's blocks arrive", || feed.info().held_blocks == 2).await;
    wire.open(feed.key()).await;
    wire.output.control(&update(&short.store)).await.unwrap();
    while feed.info().held_blocks < 3 {
        let Ok(streams) =
            tokio::time::timeout(Duration::from_millis(20), wire.connection.accept_request()).await
        else {
            continue;
        };
        let (sender, receiver) = streams.unwrap();
        sender
            .response(
                short.store.answer(&receiver.request().await.unwrap().unwrap().query).unwrap(),
                &Default::default(),
            )
            .await
            .unwrap();
    }
    assert_eq!(feed.get(4).await.unwrap(), truth[4]);

    let answer = wire.ask(feed.key(), Query::Blocks(20..40)).await.unwrap().unwrap();
    short.store.accept(&Query::Blocks(20..40), &answer).unwrap();
    assert_eq!(short.held(), [4, 20, 21]);
    for impossible in [Query::Consistency(5), Query::Blocks(9..10)] {
        assert_eq!(wire.ask(feed.key(), impossible).await.unwrap(), None, "it says so at once");
    }
}

/// The clock is virtual: it jumps to the next timer whenever all tasks wait.
#[tokio::test]
async fn after_hours_of_idleness_an_append_arrives_on_the_same_connection() {
    let (a, b) = (TestNode::start().await, TestNode::start().await);
    let feed = a.node.create("idle", FeedKind::Log, HashKind::Sha256).await.unwrap();
    feed.append(["first"]).await.unwrap();
    let copy = b.node.subscribe(feed.link(), Subscription::default()).await.unwrap();
    copy.sync(|_| {}).await.unwrap();

    tokio::time::pause();
    for _ in 0..3 * 3600 {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    tokio::time::resume();
    feed.append(["second"]).await.unwrap();
    eventually("the append arrives", || copy.info().held_blocks == 2).await;
    assert!(!logged(&["peer left", &format!("{:.16}", a.node.id())]));
}

#[tokio::test]
async fn a_peer_without_the_key_learns_nothing() {
    let node = TestNode::start().await;
    let feed = node.node.create("private", FeedKind::Log, HashKind::Sha256).await.unwrap();
    feed.append(["secret"]).await.unwrap();
    let (key, absent) = (feed.key(), SecretKey::generate().key());

    let mut member = Wire::dial(&node.node).await.unwrap();
    let Control::Open { capability: theirs, .. } = member.open(key).await else { panic!() };
    assert!(member.ask(key, Query::Blocks(0..1)).await.unwrap().is_some());
    assert!(
        !member.connection.accepts_capability(&key, &member.connection.capability(&key)),
        "no reflection"
    );

    let mut stranger = Wire::dial(&node.node).await.unwrap();
    for capability in [[0; 32], theirs, member.connection.capability(&key)] {
        for key in [key, absent] {
            assert_eq!(
                stranger.open_with(key, capability).await,
                Control::Close { feed: key.discovery_key() }
            );
        }
    }
    for query in [Query::Head, Query::Blocks(0..1), Query::Bytes(0..1)] {
        assert_eq!(stranger.ask(key, query).await.unwrap(), None);
    }
    feed.append(["more"]).await.unwrap();
    assert_eq!(
        stranger.open(absent).await,
        Control::Close { feed: absent.discovery_key() },
        "no update came first"
    );
}

#[tokio::test]
async fn allowlists_apply_to_the_node_and_to_each_feed() {
    let ((friend, friend_id), (guest, guest_id)) = (endpoint(), endpoint());
    let node =
        TestNode::with(Config { allow: vec![friend_id, guest_id], ..Config::default() }).await;
    let feed = node.node.create("private", FeedKind::Log, HashKind::Sha256).await.unwrap();
    feed.append(["secret"]).await.unwrap();
    assert!(Wire::dial(&node.node).await.err().unwrap().to_string().contains("not allowed"));

    let mut guest = Wire::dial_from(&guest, &node.node).await.unwrap();
    assert!(matches!(guest.open(feed.key()).await, Control::Open { .. }));
    feed.allow(vec![friend_id]).await.unwrap();
    while !matches!(guest.input.control().await.unwrap(), Control::Close { .. }) {}
    assert_eq!(guest.ask(feed.key(), Query::Blocks(0..1)).await.unwrap(), None);
    assert!(matches!(guest.open(feed.key()).await, Control::Close { .. }));
    assert!(matches!(
        Wire::dial_from(&friend, &node.node).await.unwrap().open(feed.key()).await,
        Control::Open { .. }
    ));
}

#[tokio::test]
async fn a_hostile_writer_cannot_pass_the_size_cap() {
    let node = TestNode::start().await;
    let script = Script::honest(&Copy::with(large())).await;
    let link = Link::new(secret().key(), [script.address]);
    let capped = Subscription { max_size: Some(3 << 20), ..Subscription::default() };
    let feed = node.node.subscribe(link.clone(), capped).await.unwrap();
    assert_eq!(feed.sync(|_| {}).await.unwrap_err().kind(), ErrorKind::TooLarge);
    let info = feed.info();
    assert!(info.paused && info.problem.unwrap().contains("size cap") && info.held_blocks <= 24);

    node.node.subscribe(link, Subscription::default()).await.unwrap().sync(|_| {}).await.unwrap();
    assert_eq!(feed.info().held_blocks, 64);
}

#[tokio::test]
async fn pushes_past_the_download_limit_are_dropped_and_leave_no_long_debt() {
    let mut config = Config::default();
    config.network.download_limit = 100_000;
    let (node, writer) = (TestNode::with(config).await, Copy::with([vec![7; 60_000]]));
    let feed = node.subscribe(&[]).await;
    let mut wire = Wire::dial(&node.node).await.unwrap();
    wire.open(feed.key()).await;
    let Control::Update(mut replayed) = update(&writer.store) else { panic!() };
    replayed.news = writer.store.news(0, Some(0..1));
    for _ in 0..500 {
        wire.output.control(&Control::Update(replayed.clone())).await.unwrap();
    }
    writer.append(["last"]).unwrap();
    wire.output.control(&update(&writer.store)).await.unwrap();
    eventually("all news is handled", || feed.info().length == 2).await;
    assert!(node.node.status().await.bytes_fetched < 250 * 60_000);
}
