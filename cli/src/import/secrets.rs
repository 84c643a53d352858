//! Keeps the secrets that URLs may hold out of the output.

use serde_json::Value;

const URL_FIELDS: [&str; 5] = ["url", "uri", "issuer", "discoveryUrl", "publicUrl"];

/// Takes secrets out of every URL of a spec, and says whether there were any.
pub fn redact(value: &mut Value) -> bool {
    let mut found = false;
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| found |= redact(item)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, value)| match value {
            Value::String(url) if URL_FIELDS.contains(&key.as_str()) => {
                let redacted = redacted(url);
                found |= redacted != *url;
                *url = redacted;
            }
            _ => found |= redact(value),
        }),
        _ => {}
    }
    found
}

/// The URL without its user, password and fragment, and with placeholders for its query's values. It need not be valid.
fn redacted(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    let host = authority.rsplit('@').next().unwrap_or_default();
    // A password with a bare `/`, `?` or `#` looks like a port that is no number.
    let is_cut = !host.starts_with('[') && host.split_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_err());
    let rest = rest.split_at(if is_cut { rest } else { authority }.rfind('@').map_or(0, |at| at + 1)).1;
    let rest = rest.split('#').next().unwrap_or_default();
    let Some((address, query)) = rest.split_once('?') else { return format!("{scheme}{rest}") };
    let hide = |pair: &str| match pair.split_once('=').filter(|(_, value)| !value.trim_matches('=').is_empty()) {
        Some((name, _)) => format!("{name}=REDACTED"),
        None => "REDACTED".to_owned(),
    };
    format!("{scheme}{address}?{}", query.split('&').map(hide).collect::<Vec<_>>().join("&"))
}
