//! Peers that send too much, or read too little.

use super::script::{Wire, endpoint};
use super::*;
use crate::net::{Control, Request};
use crate::proto;

async fn serving(config: Config) -> (TestNode, Feed) {
    let node = TestNode::with(config).await;
    let feed = node.node.create("served", FeedKind::Log, HashKind::Sha256).await.unwrap();
    feed.append(vec![[7; 4096]; 1024]).await.unwrap();
    (node, feed)
}

async fn assert_serves_honest_peer(feed: &Feed) {
    let honest = TestNode::start().await;
    let copy = honest.node.subscribe(feed.link(), Subscription::default()).await.unwrap();
    copy.sync(|_| {}).await.unwrap();
    assert_eq!(copy.info().held_blocks, feed.info().length);
}

#[tokio::test]
async fn oversized_and_absurd_messages_end_the_connection_and_name_the_cause() {
    let (node, feed) = serving(Config::default()).await;
    let mut wire = Wire::dial(&node.node).await.unwrap();
    wire.output.0.write_all(&u32::MAX.to_be_bytes()).await.unwrap();
    assert!(wire.end().await.contains("over the limit of 262144"));

    let wire = Wire::dial(&node.node).await.unwrap();
    wire.connection
        .open_request()
        .await
        .unwrap()
        .0
        .0
        .write_all(&(1u32 << 20).to_be_bytes())
        .await
        .unwrap();
    assert!(wire.end().await.contains("over the limit of 16384"));

    let huge_push = proto::Slice { path: Some(proto::Path::default()), sizes: vec![u32::MAX; 3] };
    for (update, cause) in [
        (proto::Update { gained: vec![u64::MAX, 1], ..Default::default() }, "malformed runs"),
        (proto::Update { gained: vec![1; 10_000], ..Default::default() }, "over 4096 runs"),
        (proto::Update { push: Some(huge_push), ..Default::default() }, "over 16 MiB"),
    ] {
        let mut wire = Wire::dial(&node.node).await.unwrap();
        let update = proto::Update { feed: feed.key().discovery_key().0.into(), ..update };
        wire.send_raw(&proto::Control { kind: Some(proto::control::Kind::Update(update)) }).await;
        assert!(wire.end().await.contains(cause), "{cause}");
    }
    assert_serves_honest_peer(&feed).await;
}

#[tokio::test]
async fn unknown_fields_and_kinds_are_skipped_and_absurd_requests_refused() {
    let (node, feed) = serving(Config::default()).await;
    let mut wire = Wire::dial(&node.node).await.unwrap();
    // A control message whose only field, number 99, is from the future.
    let future = [0, 0, 0, 4, 0x9a, 0x06, 1, 42];
    wire.output.0.write_all(&future).await.unwrap();
    assert!(matches!(wire.open(feed.key()).await, Control::Open { .. }));

    let (mut sender, receiver) = wire.connection.open_request().await.unwrap();
    sender.0.write_all(&future).await.unwrap();
    assert_eq!(receiver.response(&tokio::sync::Semaphore::new(1), |_| {}).await.unwrap(), None);
    for query in [
        Query::Blocks(u64::MAX - 1..u64::MAX),
        Query::Bytes(1 << 62..u64::MAX),
        Query::Consistency(u64::MAX),
    ] {
        assert_eq!(wire.ask(feed.key(), query).await.unwrap(), None);
    }
    let everything = wire.ask(feed.key(), Query::Blocks(0..u64::MAX)).await.unwrap().unwrap();
    assert_eq!(everything.data_length(), 2 << 20);
}

#[tokio::test]
async fn a_peer_that_floods_requests_and_never_reads_gets_a_bounded_share() {
    let (node, feed) = serving(Config::default()).await;
    let mut wire = Wire::dial(&node.node).await.unwrap();
    wire.open(feed.key()).await;
    let request = Request { feed: feed.key().discovery_key(), query: Query::Blocks(0..1024) };
    let mut unread = Vec::new();
    while let Ok(streams) =
        tokio::time::timeout(Duration::from_millis(200), wire.connection.open_request()).await
    {
        let (sender, receiver) = streams.unwrap();
        sender.request(&request).await.unwrap();
        unread.push(receiver);
        assert!(unread.len() <= 80, "the stream limit holds");
    }
    for _ in 0..200 {
        feed.append(["news that is never read"]).await.unwrap();
    }
    assert_serves_honest_peer(&feed).await;
    assert!(wire.connection.traffic().1 < 1 << 20);
}

#[tokio::test]
async fn a_flood_of_connections_does_not_keep_honest_peers_out() {
    let mut config = Config::default();
    config.network.max_connections = 4.try_into().unwrap();
    let (node, feed) = serving(config).await;
    let mut member = Wire::dial(&node.node).await.unwrap();
    member.open(feed.key()).await;

    let mut strangers = Vec::new();
    for _ in 0..40 {
        strangers.push(Wire::dial_from(&endpoint().0, &node.node).await.unwrap());
    }
    eventually("the limit holds", || node.node.peers().len() == 4).await;
    assert!(strangers.remove(0).end().await.contains("too many connections"));
    assert_serves_honest_peer(&feed).await;
    assert!(member.ask(feed.key(), Query::Head).await.unwrap().is_some());
}
