//! Length-prefixed messages on QUIC streams.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use prost::Message;
use tokio::io::AsyncReadExt;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Control, Limiter, NetError, Request};
use crate::feed::Answer;
use crate::merkle::Malformed;
use crate::proto::{self, response};
use crate::trees::question::MAX_EVIDENCE;

const MAX_CONTROL_FRAME: usize = 256 << 10;
pub(crate) const MAX_REQUEST_FRAME: usize = 16 << 10;
/// Without the blocks, which follow the frame.
const MAX_RESPONSE_FRAME: usize = 128 << 10;
/// Answers over this size are one large block each, and are received one at a time.
const LARGE_ANSWER: usize = 2 << 20;
/// How long a stream may go without moving a byte, once a message is due.
const STALL: Duration = Duration::from_secs(60);

pub(crate) struct Sender(pub quinn::SendStream);

pub(crate) struct Receiver(pub quinn::RecvStream);

impl Sender {
    pub async fn control(&mut self, message: &Control) -> Result<(), NetError> {
        self.write(&mut [proto::frame(&proto::Control::from(message))]).await
    }

    pub async fn request(mut self, request: &Request) -> Result<(), NetError> {
        self.write(&mut [proto::frame(&proto::Request::from(request))]).await
    }

    /// Puts this stream ahead of bulk answers.
    pub fn raise_priority(&self) {
        _ = self.0.set_priority(1);
    }

    /// The blocks go out in the buffer that they were read into.
    pub async fn response(
        mut self,
        answer: Option<Answer>,
        limiter: &Limiter,
    ) -> Result<(), NetError> {
        let (answer, mut data) = match answer {
            Some(Answer::Slice(slice)) => {
                (Some(response::Answer::Slice((&slice).into())), slice.blocks.data().clone())
            }
            Some(Answer::Consistency(link)) => {
                (Some(response::Answer::Link((&link).into())), Bytes::new())
            }
            Some(Answer::Head(head)) => {
                (Some(response::Answer::Head((&head).into())), Bytes::new())
            }
            Some(Answer::Evidence(bytes)) => {
                (Some(response::Answer::Evidence(bytes.len() as u32)), bytes)
            }
            None => (None, Bytes::new()),
        };
        let mut frame = proto::frame(&proto::Response { answer });
        let is_urgent = self.0.priority().is_ok_and(|priority| priority > 0);
        while !frame.is_empty() || !data.is_empty() {
            let piece = data.split_to(data.len().min(limiter.piece_size()));
            // A request that is cancelled while it waits its turn costs nothing.
            tokio::select! {
                biased;
                () = limiter.take((frame.len() + piece.len()) as u64, is_urgent) => {}
                _ = self.0.stopped() => return Err(NetError::Abandoned),
            }
            self.write(&mut [std::mem::take(&mut frame), piece]).await?;
        }
        Ok(())
    }

    async fn write(&mut self, chunks: &mut [Bytes]) -> Result<(), NetError> {
        while chunks.iter().any(|chunk| !chunk.is_empty()) {
            let Ok(written) = timeout(STALL, self.0.write_chunks(chunks)).await else {
                // Frees what is buffered for a peer that does not read.
                _ = self.0.reset(0u32.into());
                return Err(NetError::Stalled);
            };
            written?;
        }
        Ok(())
    }
}

impl Receiver {
    /// Waits for the next message of a kind that we know.
    pub async fn control(&mut self) -> Result<Control, NetError> {
        loop {
            let mut length = [0; 4];
            self.0.read_exact(&mut length).await.map_err(|error| match error {
                quinn::ReadExactError::ReadError(error) => error.into(),
                quinn::ReadExactError::FinishedEarly(_) => NetError::Abandoned,
            })?;
            let message = self.body(&length, MAX_CONTROL_FRAME).await?;
            if let Some(message) = Control::decode(message)? {
                return Ok(message);
            }
        }
    }

    /// `None` is a request of a kind that we do not know.
    pub async fn request(mut self) -> Result<Option<Request>, NetError> {
        let length = self.bytes(4).await?;
        Ok(Request::decode(self.body(&length, MAX_REQUEST_FRAME).await?)?)
    }

    /// `large` limits the large answers that one connection holds in memory.
    pub async fn response(mut self, large: &Semaphore) -> Result<Option<Answer>, NetError> {
        let length = self.bytes(4).await?;
        let response: proto::Response = self.body(&length, MAX_RESPONSE_FRAME).await?;
        let answer = match response.answer {
            None => None,
            Some(response::Answer::Link(link)) => Some(Answer::Consistency(link.try_into()?)),
            Some(response::Answer::Head(head)) => Some(Answer::Head(head.try_into()?)),
            Some(response::Answer::Slice(slice)) => {
                let data = self.payload(slice.data_length()?, large).await?;
                Some(Answer::Slice(slice.with_data(data)?))
            }
            Some(response::Answer::Evidence(length)) => {
                Some(Answer::Evidence(self.payload(length as usize, large).await?))
            }
        };
        Ok(answer)
    }

    async fn payload(&mut self, size: usize, large: &Semaphore) -> Result<Bytes, NetError> {
        if size > MAX_EVIDENCE {
            return Err(NetError::Oversized { size, limit: MAX_EVIDENCE });
        }
        let _turn = if size > LARGE_ANSWER { large.acquire().await.ok() } else { None };
        self.bytes(size).await
    }

    async fn body<M: Message + Default>(
        &mut self,
        length: &[u8],
        limit: usize,
    ) -> Result<M, NetError> {
        let size = proto::frame_length(length);
        if size > limit {
            return Err(NetError::Oversized { size, limit });
        }
        Ok(M::decode(self.bytes(size).await?).map_err(|_| Malformed("protobuf"))?)
    }

    async fn bytes(&mut self, length: usize) -> Result<Bytes, NetError> {
        let mut buffer = Vec::with_capacity(length).limit(length);
        while buffer.has_remaining_mut() {
            match timeout(STALL, self.0.read_buf(&mut buffer)).await {
                Err(_) => return Err(NetError::Stalled),
                Ok(Ok(0)) => return Err(NetError::Abandoned),
                Ok(Ok(_)) => {}
                Ok(Err(error)) => {
                    return Err(error
                        .downcast::<quinn::ReadError>()
                        .map_or_else(Into::into, Into::into));
                }
            }
        }
        Ok(buffer.into_inner().into())
    }
}
