//! The UDP socket under a QUIC endpoint.
//!
//! quinn's own turns segmentation offload off for good once any one destination has caused an
//! error, and cannot send a packet with a short life.

use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::{Mutex, RwLock};
use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use rustix::io::Errno;
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

#[derive(Debug)]
pub(super) struct Socket {
    io: UdpSocket,
    state: UdpSocketState,
    /// What the system offered at the start.
    segments: usize,
    /// Held for writing while the socket's time to live is cut short.
    ttl: RwLock<()>,
}

/// Waits for room in the socket's buffer, for one connection.
struct Writable {
    socket: Arc<Socket>,
    wait: Mutex<Option<Wait>>,
}

type Wait = Pin<Box<dyn Future<Output = io::Result<()>> + Send>>;

/// Binds a socket that also takes IPv4 if `address` is every IPv6 interface. On a host without
/// IPv6 it then takes only that.
pub(super) fn bind(address: SocketAddr, kind: Type) -> io::Result<socket2::Socket> {
    let bind = |address: SocketAddr| {
        let socket = socket2::Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // A restarted listener must not wait for its old connections to time out.
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into()).map(|()| socket)
    };
    match bind(address) {
        Err(error)
            if address.ip() == Ipv6Addr::UNSPECIFIED
                && error.kind() != io::ErrorKind::AddrInUse =>
        {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        result => result,
    }
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let io = UdpSocket::from_std(bind(address, Type::DGRAM)?.into())?;
        let state = UdpSocketState::new((&io).into())?;
        Ok(Self { segments: state.max_gso_segments(), io, state, ttl: RwLock::new(()) })
    }

    /// Returns the size that the system granted.
    pub fn enlarge_buffers(&self, size: usize) -> io::Result<usize> {
        let socket = SockRef::from(&self.io);
        // Some systems refuse a size over their limit, where Linux cuts it down.
        _ = socket.set_recv_buffer_size(size);
        _ = socket.set_send_buffer_size(size);
        let reported = socket.recv_buffer_size()?.min(socket.send_buffer_size()?);
        // Linux reports twice what was set, to account for its own bookkeeping.
        Ok(if cfg!(target_os = "linux") { reported / 2 } else { reported })
    }

    /// Sends one byte, which passes `ttl - 1` routers and which QUIC ignores.
    pub fn send_short_lived(&self, to: SocketAddrV4, ttl: u32) -> io::Result<()> {
        let to = match self.io.local_addr()? {
            SocketAddr::V4(_) => SocketAddr::from(to),
            SocketAddr::V6(_) => (to.ip().to_ipv6_mapped(), to.port()).into(),
        };
        let _alone = self.ttl.write();
        let usual = self.io.ttl()?;
        self.io.set_ttl(ttl)?;
        let sent = SockRef::from(&self.io).send_to(&[0], &to.into());
        self.io.set_ttl(usual).and(sent.map(drop))
    }

    fn send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let send = |transmit: &Transmit<'_>| self.state.try_send((&self.io).into(), transmit);
        let Err(error) = send(transmit) else { return Ok(()) };
        // That is how a driver without offload fails, and also a route that leads nowhere.
        let may_lack_offload =
            matches!(Errno::from_io_error(&error), Some(Errno::IO | Errno::INVAL));
        let Some(size) = transmit.segment_size.filter(|_| may_lack_offload) else {
            return Err(error);
        };
        let mut packets = transmit.contents.chunks(size);
        packets
            .try_for_each(|contents| send(&Transmit { contents, segment_size: None, ..*transmit }))
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable { socket: self, wait: None.into() })
    }

    /// An error would end the connection. As a lost packet, it lets the route come back.
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let _usual_ttl = self.ttl.read();
        match self.io.try_io(Interest::WRITABLE, || self.send(transmit)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.io.poll_recv_ready(cx))?;
            let receive = || self.state.recv((&self.io).into(), buffers, meta);
            if let Ok(count) = self.io.try_io(Interest::READABLE, receive) {
                return Poll::Ready(Ok(count));
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.io.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.segments
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

impl UdpPoller for Writable {
    fn poll_writable(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, wait } = self.get_mut();
        let wait = wait.get_mut();
        if wait.is_none() && socket.io.try_io(Interest::WRITABLE, || Ok(())).is_ok() {
            return Poll::Ready(Ok(()));
        }
        // Unlike `poll_send_ready`, this wakes every task that waits.
        let writable = wait.get_or_insert_with(|| {
            let socket = socket.clone();
            Box::pin(async move { socket.io.writable().await })
        });
        let result = ready!(writable.as_mut().poll(cx));
        *wait = None;
        Poll::Ready(result)
    }
}

impl std::fmt::Debug for Writable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Writable").field(&self.socket).finish()
    }
}
