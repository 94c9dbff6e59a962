//! Reads what a client uploads.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::net::unix::OwnedReadHalf;

use super::frame::{self, Tag};

/// What a request reads. It is empty unless the request has an upload.
pub type Input<'a> = &'a mut (dyn AsyncRead + Send + Unpin);

/// The bytes of a client's data frames. If the client goes away early that is an error, and not
/// the end of the input.
pub struct Upload {
    input: OwnedReadHalf,
    header: Vec<u8>,
    /// What is left of the current frame, or `None` after the last.
    remaining: Option<usize>,
}

impl Upload {
    pub fn new(input: OwnedReadHalf) -> Self {
        Self { input, header: Vec::new(), remaining: Some(0) }
    }
}

impl AsyncRead for Upload {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        let cut_short = || {
            io::Error::new(io::ErrorKind::UnexpectedEof, "the command ended before its input did")
        };
        while this.remaining == Some(0) {
            let mut bytes = [0; frame::HEADER];
            let mut lacking = ReadBuf::new(&mut bytes[this.header.len()..]);
            ready!(Pin::new(&mut this.input).poll_read(context, &mut lacking))?;
            if lacking.filled().is_empty() {
                return Poll::Ready(Err(cut_short()));
            }
            this.header.extend(lacking.filled());
            if let Ok(header) = this.header[..].try_into() {
                this.header.clear();
                this.remaining = match frame::parse_header(header)? {
                    (Tag::Data, length) => Some(length).filter(|&length| length > 0),
                    (Tag::Json, _) => return Poll::Ready(Err(io::ErrorKind::InvalidData.into())),
                };
            }
        }
        let Some(remaining) = &mut this.remaining else { return Poll::Ready(Ok(())) };
        let before = buffer.filled().len();
        ready!(
            Pin::new(&mut (&mut this.input).take(*remaining as u64)).poll_read(context, buffer)
        )?;
        match buffer.filled().len() - before {
            0 if buffer.remaining() > 0 => Poll::Ready(Err(cut_short())),
            read => {
                *remaining -= read;
                Poll::Ready(Ok(()))
            }
        }
    }
}
