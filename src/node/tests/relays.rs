//! A real relay, and real nodes, against clients that send whatever a test tells them to.

use std::net::SocketAddr;

use super::script::{Wire, endpoint};
use super::*;
use crate::config::RelayConfig;
use crate::names::NodeId;
use crate::net::relay::{Carrier, Frame, Packets, RawId, Refusal};
use crate::net::{Control, Endpoint, Party, Punch, Purpose, Reachability, Step};
use crate::report::Nat;

struct Client {
    id: NodeId,
    carrier: Carrier,
    _endpoint: Arc<Endpoint>,
}

async fn relay(config: RelayConfig) -> (TestNode, SocketAddr) {
    let relay = RelayConfig { serve: true, ..config };
    let node = TestNode::with(Config { relay, ..Config::default() }).await;
    let address = node.node.local_addr().unwrap();
    (node, address)
}

impl Client {
    async fn join(relay: SocketAddr) -> Self {
        Self::join_as(endpoint().0.into(), relay).await.unwrap()
    }

    async fn join_as(endpoint: Arc<Endpoint>, relay: SocketAddr) -> Result<Self, Refusal> {
        let connection = endpoint.connect(Purpose::Relay, &relay.into(), &[relay]).await.unwrap();
        let carrier = Carrier::on_quic(connection).await.unwrap();
        let mut client = Self { id: endpoint.identity().id(), carrier, _endpoint: endpoint };
        client.send(Frame::Join { instance: fastrand::u64(..) }).await;
        loop {
            match client.next().await {
                Frame::Welcome(_) => return Ok(client),
                Frame::Refusal(refusal) => return Err(refusal),
                _ => {}
            }
        }
    }

    async fn send(&mut self, frame: Frame) {
        self.carrier.writer.add(frame);
        self.carrier.writer.flush().await.unwrap();
    }

    async fn next(&mut self) -> Frame {
        self.carrier.reader.next().await.unwrap()
    }
}

fn packets(peer: NodeId, size: usize) -> Frame {
    Frame::Packets(Packets { peer: peer.into(), stride: 6500, data: vec![7; size].into() })
}

#[tokio::test]
async fn packets_reach_only_a_client_and_bear_the_senders_own_identity() {
    let (_node, address) = relay(RelayConfig::default()).await;
    let (mut a, mut b) = (Client::join(address).await, Client::join(address).await);
    a.send(packets(b.id, 100)).await;
    assert_eq!(b.next().await, packets(a.id, 100));

    let stranger = endpoint().1;
    a.send(packets(stranger, 100)).await;
    assert_eq!(a.next().await, Frame::Absent(RawId::from(stranger)));

    // One byte for each datagram would cost the receiver far more than the sender.
    a.send(Frame::Packets(Packets { peer: b.id.into(), stride: 1, data: vec![7; 11].into() }))
        .await;
    assert!(a.carrier.reader.next().await.is_err());
    b.send(Frame::Ping).await;
    assert_eq!(b.next().await, Frame::Ping);
}

#[tokio::test]
async fn a_client_that_never_reads_holds_up_neither_its_sender_nor_others() {
    let (relay, address) = relay(RelayConfig::default()).await;
    let (mut sender, deaf) = (Client::join(address).await, Client::join(address).await);
    let mut other = Client::join(address).await;
    for _ in 0..200 {
        sender.send(packets(deaf.id, 65_000)).await;
    }
    sender.send(packets(other.id, 100)).await;
    assert_eq!(other.next().await, packets(sender.id, 100));
    assert!(relay.node.status().await.relay.unwrap().bytes_dropped > 4 << 20);
}

#[tokio::test]
async fn a_full_relay_refuses_and_a_restarted_client_takes_its_own_place() {
    let max_clients = 1.try_into().unwrap();
    let (_node, address) = relay(RelayConfig { max_clients, ..RelayConfig::default() }).await;
    let own = Arc::new(endpoint().0);
    let mut first = Client::join_as(own.clone(), address).await.unwrap();
    let refused = Client::join_as(endpoint().0.into(), address).await;
    assert_eq!(refused.err(), Some(Refusal::Full));

    let _second = Client::join_as(own, address).await.unwrap();
    assert_eq!(first.next().await, Frame::Refusal(Refusal::Replaced));
}

#[tokio::test]
async fn a_stranger_can_neither_call_for_a_punch_nor_have_one_passed_on() {
    let (writer, subscriber) = (TestNode::start().await, TestNode::start().await);
    let feed = writer.node.create("log", FeedKind::Log, HashKind::Sha256).await.unwrap();
    feed.append(["block"]).await.unwrap();
    let copy = subscriber.node.subscribe(feed.link(), Subscription::default()).await.unwrap();
    copy.get(0).await.unwrap();

    let mut wire = Wire::dial(&writer.node).await.unwrap();
    let own = Reachability { observed: None, addresses: Vec::new(), nat: Nat::None, distance: 0 };
    let other = subscriber.node.id();
    let mut call = async |party| {
        let punch = Punch { ticket: 1, party, step: Step::Call(own.clone()) };
        wire.output.control(&Control::Punch(punch.into())).await.unwrap();
        match wire.input.control().await.unwrap() {
            Control::Punch(punch) => punch.step,
            other => panic!("{other:?}"),
        }
    };
    for party in [Party::Peer, Party::To(other), Party::From(other)] {
        assert_eq!(call(party).await, Step::Declined, "{party:?}");
    }
}
