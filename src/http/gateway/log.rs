//! Answers a request for a log: with its bytes as they are now, or with a stream that follows it.

use axum::body::{Body, Bytes};
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use feedmesh::{Error, ErrorKind, Feed, FeedInfo, Reader, Result, Selection, Span};
use futures_lite::{Stream, StreamExt, stream};
use mime_guess::mime;

use super::content::{Content, tag_of};
use super::download::{Download, Source, no_longer_served};
use super::failure::Failure;
use super::request::{Gateway, Request};

/// Yields the blocks that are appended after the request.
struct Follower {
    gateway: Gateway,
    name: String,
    reader: Reader,
}

/// `endless` is the same feed, without a timeout.
pub async fn answer(
    request: &Request,
    feed: Feed,
    endless: Feed,
    info: &FeedInfo,
) -> Result<Response, Failure> {
    if request.path.as_ref().is_some_and(|path| !path.is_empty()) {
        return Err(Failure::not_found("a log has no paths"));
    } else if request.parameter("at").is_some() {
        return Err(Failure::bad_request("a log has no versions"));
    }
    let bytes = first_byte(request, &feed, info).await?..info.byte_length;
    let offset = HeaderValue::from(bytes.start);
    let source = Source::Log { feed, block_size: info.byte_length / info.length.max(1) };
    let mut response = if request.flag("follow") {
        let backlog = Download::start(request, source, bytes).await?.into_stream();
        let live = Follower::start(request, &endless, info).await?.into_stream();
        // The second header keeps nginx from holding lines back, if it stands in front.
        let headers = [
            (header::CONTENT_TYPE.as_str(), "text/plain; charset=utf-8"),
            ("x-accel-buffering", "no"),
        ];
        (headers, Body::from_stream(backlog.chain(live))).into_response()
    } else {
        let tag =
            tag_of(&[info.key.as_bytes(), &bytes.start.to_be_bytes(), &bytes.end.to_be_bytes()]);
        let content = Content { source, bytes, media: mime::TEXT_PLAIN_UTF_8, tag, modified: None };
        content.respond(request).await?
    };
    response.headers_mut().insert("feedmesh-first-byte", offset);
    Ok(response)
}

/// Where the first block starts that is not gone, and that `?from=` and `?n=` include.
async fn first_byte(request: &Request, feed: &Feed, info: &FeedInfo) -> Result<u64, Failure> {
    let from = request.number("from")?.unwrap_or(0);
    if from > info.length {
        return Err(Failure::not_found(format!("the log has {} blocks", info.length)));
    }
    let last = request.number("n")?.map_or(0, |count| info.length.saturating_sub(count));
    let mut selection = Selection::from(Span::blocks(from.max(last)..info.length));
    (selection.skip_gone, selection.no_keep) = (true, true);
    let Span::Blocks(kept) = feed.select(selection).await?.remaining() else { return Ok(0) };
    if kept.start <= u64::from(info.encrypted) {
        return Ok(0);
    }
    selection.span = Span::blocks(kept.start..info.length.min(kept.start + 1));
    let first = feed.select(selection).await?.next().await?;
    Ok(first.map_or(info.byte_length, |block| block.byte_range().start))
}

impl Follower {
    async fn start(request: &Request, feed: &Feed, info: &FeedInfo) -> Result<Self> {
        let mut selection = Selection::from(Span::blocks(info.length..));
        let keeps_all = info.writable || info.wanted_blocks.is_some_and(|it| it.end.is_none());
        (selection.follow, selection.no_keep) = (true, !keeps_all);
        let reader = feed.select(selection).await?;
        Ok(Self { gateway: request.gateway.clone(), name: request.name.clone(), reader })
    }

    fn into_stream(self) -> impl Stream<Item = Result<Bytes>> {
        stream::try_unfold(self, async |mut follower| {
            let next = follower.next().await;
            let next =
                next.inspect_err(|cause| follower.gateway.failures.note(&follower.name, cause));
            Ok(next?.map(|bytes| (bytes, follower)))
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let chunk = self.reader.next().await?;
        if !self.gateway.serves(&self.name) {
            return Err(no_longer_served());
        }
        // A stream cannot tell of a gap, so it breaks off.
        if let Some(skipped) = self.reader.take_skipped().first() {
            let message = format!("a client has fallen behind: {skipped}");
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(chunk.map(|chunk| chunk.data()))
    }
}
