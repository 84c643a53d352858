//! Which backend serves a resource. URIs carry no prefix, so among the backends that expose one it goes to the first
//! that lists it; else to the first with a template that fits; else to the one with a tool that points to it.
//! Failing all that, any of them may have it.

use std::sync::Arc;

use mcpgate_policy::Kind;

use super::{
    FanOut,
    catalogue::{self, Age, Catalogue},
};
use crate::{
    base::refusal::Refusal,
    context::RequestContext,
    mcp::{List, Message, NamedItem},
    routing::Backend,
};

/// The backends that may have the resource, the likeliest first.
pub async fn resource_owners(
    context: &RequestContext,
    message: &Message<'_>,
    named: &NamedItem<'_>,
) -> Result<Vec<usize>, Refusal> {
    let uri = &*named.name.value;
    let candidates: Vec<_> = context.route.backends.iter().filter(|backend| exposes(context, backend, uri)).collect();
    let first = candidates.first().map_or(0, |backend| backend.index);
    if candidates.len() < 2 {
        return Ok(vec![first]);
    }
    let (mut missing, mut offering) = (None, Vec::new());
    for age in [Age::Cached, Age::Recent] {
        for list in [List::Resources, List::Templates] {
            let lists = ResourceLists::fetch(context, message, &candidates, list, age).await?;
            let fitting =
                || lists.first(|_, catalogue| list == List::Templates && catalogue.names().any(|it| fits(it, uri)));
            if let Some(backend) = lists.lister(context, uri).or_else(fitting) {
                return Ok(vec![backend]);
            }
            offering.extend(lists.0.answers.iter().filter(|(_, list)| list.offered).map(|(backend, _)| backend.index));
            missing = lists.0.missing;
        }
    }
    if uri.starts_with("ui://")
        && let Ok(tools) = ResourceLists::fetch(context, message, &candidates, List::Tools, Age::Cached).await
        && let Some(backend) = tools.first(|_, catalogue| catalogue.has_view(uri))
    {
        return Ok(vec![backend]);
    }
    let mut all: Vec<_> = candidates.iter().map(|backend| backend.index).collect();
    all.sort_by_key(|backend| !offering.contains(backend));
    // The backend that is away may be the one that lists it.
    missing.map_or(Ok(all), Err)
}

/// One list of each of the backends that could be asked.
pub struct ResourceLists<'a>(FanOut<'a, Arc<Catalogue>>);

impl<'a> ResourceLists<'a> {
    pub async fn fetch(
        context: &RequestContext,
        message: &Message<'_>,
        backends: &[&'a Backend],
        list: List,
        age: Age,
    ) -> Result<Self, Refusal> {
        super::fan_out(context, backends.to_vec(), |backend| catalogue::get(context, message, backend, list, age))
            .await
            .map(Self)
    }

    /// The first backend that lists and exposes a URI.
    pub fn lister(&self, context: &RequestContext, uri: &str) -> Option<usize> {
        self.first(|backend, catalogue| catalogue.has(uri) && exposes(context, backend, uri))
    }

    pub fn knows(&self, lister: &Backend, uri: &str) -> bool {
        self.first(|backend, catalogue| backend.index == lister.index && catalogue.has(uri)).is_some()
    }

    fn first(&self, test: impl Fn(&Backend, &Catalogue) -> bool) -> Option<usize> {
        self.0.answers.iter().find(|(backend, catalogue)| test(backend, catalogue)).map(|(backend, _)| backend.index)
    }
}

fn exposes(context: &RequestContext, backend: &Backend, uri: &str) -> bool {
    context.route.engine.exposes(Kind::Resource, backend.index, uri)
}

/// Whether a URI has a template's literal parts, in order. An expression stands for any text.
fn fits(template: &str, uri: &str) -> bool {
    let mut parts = template.split('{');
    let Some(mut rest) = parts.next().and_then(|start| uri.strip_prefix(start)) else { return false };
    let mut literals = parts.map(|part| part.split_once('}').map_or(part, |(_, literal)| literal));
    let Some(last) = literals.next_back() else { return rest.is_empty() };
    for literal in literals {
        let Some((_, after)) = rest.split_once(literal) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_uri_fits_a_template_whose_literal_parts_it_has() {
        assert!(fits("db://{table}/rows/{id}", "db://users/rows/7"));
        assert!(fits("file:///{+path}.md", "file:///a/b.md"));
        assert!(!fits("db://{table}/rows/{id}", "db://users/7"));
        assert!(!fits("file:///{+path}.md", "file:///a/b.txt"));
        assert!(!fits("db://fixed", "db://fixed/more"));
    }
}
