//! Answers a request for a folder: with a file, a directory's `index.html`, or its listing.

use axum::http::{HeaderValue, header};
use axum::response::Response;
use feedmesh::{Feed, FeedInfo, Folder, FolderFile};
use mime_guess::mime;

use super::content::{Content, date, media_of, tag_of};
use super::download::Source;
use super::failure::Failure;
use super::listing::{Listing, PAGE_BYTES, Row};
use super::request::Request;
use super::symlinks::{Found, resolve, resolve_in};

const INDEX: &[u8] = b"index.html";

pub async fn answer(request: &Request, feed: &Feed, info: &FeedInfo) -> Result<Response, Failure> {
    let Some(path) = &request.path else { return Ok(request.add_slash()) };
    let folder = request.version(info)?.map_or_else(|| feed.folder(), |at| feed.folder().at(at));
    let has_slash = path.is_empty() || path.ends_with(b"/");
    match resolve(&folder, path).await? {
        Found::File(file) if !has_slash => send_file(request, file, path).await,
        Found::Directory(_) if !has_slash => Ok(request.add_slash()),
        Found::Directory(directory) => {
            if request.parameter("format").is_none()
                && !request.wants_json()?
                && let Found::File(index) = resolve_in(&folder, &directory, INDEX).await?
            {
                let mut response = send_file(request, index, INDEX).await?;
                response.headers_mut().insert(header::VARY, HeaderValue::from_static("accept"));
                return Ok(response);
            }
            list(request, &folder, &directory).await
        }
        Found::File(_) | Found::Nothing => Err(Failure::not_found("the folder has no such path")),
    }
}

async fn send_file(request: &Request, file: FolderFile, name: &[u8]) -> Result<Response, Failure> {
    let entry = file.entry();
    let content = Content {
        source: Source::File(file),
        bytes: 0..entry.size,
        media: media_of(name).unwrap_or(mime::APPLICATION_OCTET_STREAM),
        tag: tag_of(&[&entry.hash]),
        modified: date(entry.modified.0),
    };
    content.respond(request).await
}

async fn list(request: &Request, folder: &Folder, directory: &[u8]) -> Result<Response, Failure> {
    let (offset, limit) = (request.number("offset")?.unwrap_or(0), request.page_size()?);
    let version = folder.version().await?.version;
    let mut entries = folder.at(version).list_long(directory, offset, limit + 1);
    let (mut rows, mut bytes, mut next) = (Vec::new(), 0, None);
    while let Some(entry) = entries.next().await? {
        if rows.len() as u64 == limit || bytes > PAGE_BYTES {
            next = Some(format!("offset={}", offset + rows.len() as u64));
            break;
        }
        let row = Row::entry(entry);
        bytes += row.bytes();
        rows.push(row);
    }
    Listing { version: Some(version), rows, next }.respond(request)
}
