//! Tells what a connection is waiting for, and since when.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes, HttpBody};
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaiting {
    /// The client has yet to ask.
    Request,
    /// The client does not take what is sent.
    Reader,
    /// The node has yet to find what comes next.
    Answer,
}

#[derive(Clone)]
pub struct Activity(Arc<Mutex<State>>);

struct State {
    is_answering: bool,
    is_blocked: bool,
    /// The answer has no end, and the socket is yet to be set up for that.
    has_turned_endless: bool,
    /// The last request, or the last write that went through.
    last_progress: Instant,
}

/// A socket whose writes are noted.
pub struct WatchedStream {
    pub stream: TcpStream,
    pub activity: Activity,
}

/// The body of a response. Its end is that of the answer.
pub struct WatchedBody {
    pub body: Body,
    pub activity: Activity,
}

impl Activity {
    pub fn new() -> Self {
        let state = State {
            is_answering: false,
            is_blocked: false,
            has_turned_endless: false,
            last_progress: Instant::now(),
        };
        Self(Mutex::new(state).into())
    }

    pub fn begin_answer(&self) {
        let mut state = self.0.lock();
        (state.is_answering, state.last_progress) = (true, Instant::now());
    }

    /// However the connection ends from here on, it is reset. In HTTP/1.0, which proxies speak, a
    /// plain close would pass for the end of the answer.
    pub fn note_endless_answer(&self) {
        self.0.lock().has_turned_endless = true;
    }

    /// For how long the connection has been waiting, if it waits for that.
    pub fn waited_for(&self, what: Awaiting) -> Option<Duration> {
        let state = self.0.lock();
        let awaited = match *state {
            State { is_blocked: true, .. } => Awaiting::Reader,
            State { is_answering: true, .. } => Awaiting::Answer,
            _ => Awaiting::Request,
        };
        (awaited == what).then(|| state.last_progress.elapsed())
    }

    fn note_write<T>(&self, outcome: Poll<T>) -> Poll<T> {
        let mut state = self.0.lock();
        if outcome.is_ready() || !state.is_blocked {
            state.last_progress = Instant::now();
        }
        state.is_blocked = outcome.is_pending();
        outcome
    }
}

impl AsyncRead for WatchedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for WatchedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.activity.0.lock().has_turned_endless) {
            SockRef::from(&self.stream).set_linger(Some(Duration::ZERO))?;
        }
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.activity.note_write(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl HttpBody for WatchedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for WatchedBody {
    fn drop(&mut self) {
        self.activity.0.lock().is_answering = false;
    }
}
