//! Questions about maps and folders, asked of honest, lying and partial peers.

use bytes::Bytes;

use super::script::{Wire, endpoint};
use super::*;
use crate::net::Control;
use crate::proto::question::Topic;
use crate::proto::{Lookup, Question};
use crate::trees::directory::{self, Edit, Edits, FileEntry, Item};
use crate::trees::kv::{self, Batch};
use crate::trees::question::answer_peer;
use crate::trees::versions::{BlockSource, Pages, Version};
use crate::trees::witness::TreeError;

/// The blocks of a feed, which are then appended to it a commit at a time.
struct Draft(Vec<Bytes>);

impl BlockSource for Draft {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
        Ok(self.0[index as usize].clone())
    }

    fn length(&self) -> u64 {
        self.0.len() as u64
    }

    fn push(&mut self, block: &[u8]) -> Result<u64, TreeError> {
        self.0.push(Bytes::copy_from_slice(block));
        Ok(self.length() - 1)
    }
}

/// The writer of a map after each of two commits.
fn versions() -> [Copy; 2] {
    let writer = Copy::writer(HashKind::Sha256);
    let mut draft = Draft(vec![FeedKind::Kv.header(1).unwrap().into()]);
    ["old", "new"].map(|value| {
        let mut batch = Batch::default();
        (0..500).for_each(|index| _ = batch.put(format!("key{index}"), value));
        let previous = Version::find(&mut draft, FeedKind::Kv, None).unwrap();
        kv::commit(&mut draft, &previous, batch).unwrap();
        writer.append(&draft.0[writer.store.summary().length as usize..]).unwrap();
        writer.duplicate()
    })
}

async fn get(peers: &[&Script]) -> Option<Bytes> {
    let node = TestNode::start().await;
    let feed = node
        .node
        .feed(Link::new(secret().key(), peers.iter().map(|peer| peer.address)))
        .await
        .unwrap();
    feed.map().get("key7").await.unwrap()
}

fn questions_to(peer: &Script) -> usize {
    peer.asked.lock().iter().filter(|query| matches!(query, Query::Question(_))).count()
}

#[tokio::test]
async fn a_lying_peer_is_caught_and_the_next_is_asked() {
    let [old, new] = versions();
    let lookup = |key: &str, version| Question {
        version,
        stream: false,
        topic: Some(Topic::Lookup(Lookup { keys: vec![key.into()] })),
    };
    let mut forged = answer_peer(&new.store, &lookup("key7", None)).unwrap().to_vec();
    let at = forged.windows(3).rposition(|window| window == b"new").unwrap();
    forged[at..at + 3].copy_from_slice(b"bad");
    let lies = [
        (forged.into(), Some("another root")),
        (answer_peer(&new.store, &lookup("absent", None)).unwrap(), Some("another question")),
        (answer_peer(&new.store, &lookup("key7", Some(1))).unwrap(), Some("another question")),
        // True, but stale.
        (answer_peer(&old.store, &lookup("key7", None)).unwrap(), None),
    ];
    for (lie, reason) in lies {
        // Whichever peer is asked first lies.
        let lie: Arc<Mutex<Option<Bytes>>> = Arc::new(Mutex::new(Some(lie)));
        let script = || {
            let lie = lie.clone();
            Script::start(&new, move |answer| {
                let is_question = matches!(answer, Some(Answer::Evidence(_)));
                let lie = lie.lock().take_if(|_| is_question);
                Reply::Answer(lie.map(Answer::Evidence).or(answer))
            })
        };
        let peers = [script().await, script().await];
        assert_eq!(get(&[&peers[0], &peers[1]]).await.unwrap(), "new");
        assert_eq!(peers.each_ref().map(questions_to), [1, 1]);
        assert!(
            !peers.iter().any(|peer| peer
                .asked
                .lock()
                .iter()
                .any(|query| matches!(query, Query::Blocks(_))))
        );
        assert_eq!(
            peers.iter().any(|peer| logged(&["proof rejected", &peer.label, reason.unwrap_or("")])),
            reason.is_some()
        );
    }
}

#[tokio::test]
async fn if_no_peer_can_answer_whole_the_nodes_are_fetched_as_blocks() {
    let ([_, writer], halves) = (versions(), [Copy::replica(), Copy::replica()]);
    let length = writer.store.summary().length;
    halves[0].fetch(&writer, Query::Blocks(0..length - 1)).unwrap();
    halves[1].fetch(&writer, Query::Blocks(length - 1..length)).unwrap();
    let peers = [Script::honest(&halves[0]).await, Script::honest(&halves[1]).await];
    assert_eq!(get(&[&peers[0], &peers[1]]).await.unwrap(), "new");
    assert!(peers.iter().all(|peer| questions_to(peer) == 1 && peer.asked.lock().len() < 8));
}

/// Returns the requests that `ask` takes from an empty home, and the bytes in their answers.
async fn cost(server: &Node, feed: &Feed, ask: impl AsyncFnOnce(Feed)) -> (u64, u64) {
    let client = TestNode::start().await;
    ask(client.node.feed(feed.link()).await.unwrap()).await;
    let peer = server.peers().into_iter().find(|peer| peer.id == Some(client.node.id())).unwrap();
    (peer.requests_served, peer.bytes_served)
}

#[tokio::test]
async fn one_key_of_a_million_takes_one_small_request() {
    let server = TestNode::start().await;
    let feed = server.node.create("map", FeedKind::Kv, HashKind::Sha256).await.unwrap();
    let mut batch = Batch::default();
    (0..1_000_000u32).for_each(|index| _ = batch.put(&index.to_le_bytes()[..3], "value"));
    feed.map().apply(batch).await.unwrap();
    let (requests, bytes) = cost(&server.node, &feed, async |copy| {
        assert_eq!(copy.map().get([1, 2, 3]).await.unwrap().unwrap(), "value")
    })
    .await;
    assert!(requests == 1 && bytes < 16 << 10, "{requests} requests, {bytes} bytes");
}

#[tokio::test]
async fn one_page_of_a_hundred_thousand_names_takes_one_small_request() {
    let server = TestNode::start().await;
    let feed = server.node.create("folder", FeedKind::Folder, HashKind::Sha256).await.unwrap();
    let commit = feed.walk_to_commit(|walker| {
        let file = |size| Edit::from(Item::File(FileEntry { size, ..FileEntry::default() }.into()));
        let edits: Edits = (0..100_000)
            .map(|index| (format!("file-{index:06}.txt").into(), file(index)))
            .collect();
        let previous = Version::find(walker, FeedKind::Folder, None)?;
        let mut pages = Pages::new(walker);
        let root = directory::apply(&mut pages, None, edits)?;
        pages.flush()?;
        previous.push_next(walker, root, Some(0o755), std::time::SystemTime::now())?;
        Ok(walker.sign()?)
    });
    commit.await.unwrap();
    assert!(feed.info().byte_length < 100_000 * 128, "metadata grows with the entries");

    let page = async |copy: Feed| {
        let mut names = copy.folder().list("", 54_321, 100);
        for index in 54_321..54_421 {
            assert_eq!(
                names.next().await.unwrap().unwrap().name,
                format!("file-{index:06}.txt").as_bytes()
            );
        }
        assert_eq!(names.next().await.unwrap(), None);
    };
    let (requests, bytes) = cost(&server.node, &feed, page).await;
    assert!(requests == 1 && bytes < 16 << 10, "{requests} requests, {bytes} bytes");
}

#[test]
fn listings_that_nobody_reads_do_not_starve_the_disk() {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.max_blocking_threads(2).enable_all().build().unwrap().block_on(async {
        let node = TestNode::start().await;
        let map = node.node.create("map", FeedKind::Kv, HashKind::Sha256).await.unwrap().map();
        let mut batch = Batch::default();
        (0..200u8).for_each(|key| _ = batch.put([key], "value"));
        map.apply(batch).await.unwrap();
        let work = async {
            let mut unread = [map.diff(0, ""), map.diff(0, ""), map.diff(0, "")];
            for changes in &mut unread {
                changes.next().await.unwrap();
            }
            map.get([7]).await.unwrap()
        };
        let value = tokio::time::timeout(Duration::from_secs(60), work).await;
        assert_eq!(value.unwrap().unwrap(), "value");
    });
}

#[tokio::test]
async fn a_sealed_question_needs_no_shared_feed_but_the_key_and_permission() {
    let server = TestNode::start().await;
    let feed = server.node.create("map", FeedKind::Kv, HashKind::Sha256).await.unwrap();
    feed.map().put("key", "value").await.unwrap();
    let topic = Some(Topic::Lookup(Lookup { keys: vec!["key".into()] }));
    let (key, question) = (feed.key(), Question { version: None, stream: false, topic });
    let (wire, other) =
        (Wire::dial(&server.node).await.unwrap(), Wire::dial(&server.node).await.unwrap());
    let ask = async |sealed: Option<Vec<u8>>| {
        wire.ask(key, Query::Sealed(sealed.unwrap())).await.unwrap()
    };

    assert!(matches!(ask(wire.connection.seal(&key, &question)).await, Some(Answer::Evidence(_))));
    assert_eq!(ask(wire.connection.seal(&secret().key(), &question)).await, None);
    assert_eq!(ask(other.connection.seal(&key, &question)).await, None);
    assert_eq!(ask(Some(vec![0; 5])).await, None);
    feed.allow(vec![server.node.id()]).await.unwrap();
    assert_eq!(ask(wire.connection.seal(&key, &question)).await, None);
}

#[tokio::test]
async fn a_first_question_does_not_wait_for_the_peer_and_shows_an_impostor_nothing() {
    let (impostor, id) = endpoint();
    let impostor = impostor.listen(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
    let node = TestNode::start().await;
    let feed = node.node.feed(Link::new(secret().key(), impostor.local_addr())).await.unwrap();
    let _asking = tokio::spawn(async move { feed.map().get("private name").await });

    let connection = impostor.accept().await.unwrap().handshake().await.unwrap();
    let mut wire = Wire::greet(connection).await.unwrap();
    let (sender, receiver) = wire.connection.accept_request().await.unwrap();
    let Query::Sealed(sealed) = receiver.request().await.unwrap().unwrap().query else { panic!() };
    assert!(!sealed.windows(7).any(|window| window == b"private"));
    sender.response(Some(Answer::Evidence("junk".into())), &Default::default()).await.unwrap();
    eventually("the lie is caught", || logged(&["proof rejected", &format!("{id:.16}")])).await;

    // The refusal of an offer of our own marks the end of what the node had to say.
    let mut message = wire.open(id.0).await;
    while !matches!(message, Control::Close { .. }) {
        assert!(matches!(message, Control::Open { .. }), "{message:?}");
        message = wire.input.control().await.unwrap();
    }
}
