//! Normalizing a request's path, so that routing, rules and the backend all see the same one.

use http::{Uri, uri::PathAndQuery};
use percent_encoding::percent_decode_str;

/// Decodes what needed no encoding (RFC 3986, 6.2.2). Fails on a path whose segments servers disagree about: dot
/// segments, empty ones, path parameters, and slashes that are backward or encoded.
pub fn normalize(uri: &mut Uri) -> Option<()> {
    let path = uri.path();
    if path.contains("//") || !path.starts_with('/') {
        return None;
    }
    if !path.bytes().any(|byte| matches!(byte, b'%' | b'.' | b'\\' | b';')) {
        return Some(());
    }
    path.split('/').try_for_each(check_segment)?;
    if !path.contains('%') {
        return Some(());
    }
    let mut parts = path.split('%');
    let mut normal = parts.next()?.to_owned();
    for part in parts {
        let (digits, rest) =
            part.split_at_checked(2).filter(|(digits, _)| digits.bytes().all(|it| it.is_ascii_hexdigit()))?;
        match char::from(u8::from_str_radix(digits, 16).ok()?) {
            plain if plain.is_ascii_alphanumeric() || "-._~".contains(plain) => normal.push(plain),
            _ => normal += &format!("%{}", digits.to_ascii_uppercase()),
        }
        normal += rest;
    }
    replace(uri, normal)
}

/// Gives a URI another path, and keeps its query.
pub fn replace(uri: &mut Uri, mut path: String) -> Option<()> {
    path.extend(uri.query().into_iter().flat_map(|query| ["?", query]));
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(PathAndQuery::try_from(path).ok()?);
    *uri = Uri::from_parts(parts).ok()?;
    Some(())
}

fn check_segment(segment: &str) -> Option<()> {
    let mut text = segment.to_owned();
    // Some servers decode more than once.
    for _ in 0..3 {
        if text == "." || text == ".." || text.contains(['/', '\\', ';', '\0']) {
            return None;
        }
        let decoded = percent_decode_str(&text).decode_utf8_lossy().into_owned();
        if decoded == text {
            return Some(());
        }
        text = decoded;
    }
    None
}
