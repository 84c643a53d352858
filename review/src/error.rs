//! Why a review cannot answer.

/// A question that cannot be asked of these resources. A request that is denied is an answer, and no error.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A resource has a misspelt kind, or is defined twice.
    #[error("a resource would be left out, so nothing can be decided")]
    ResourceLeftOut,
    #[error("the resources hold no usable McpRoute")]
    NoRoutes,
    #[error("neither version has an McpRoute, so no access can be compared")]
    NothingToCompare,
    /// `known` names the first few routes, and `hint` a similar name if there is one.
    #[error("there is no route {name} (there is {}){hint}", .known.join(", "))]
    NoSuchRoute { name: String, known: Vec<String>, hint: String },
    #[error("name one route as NAMESPACE/NAME: {}", .known.join(", "))]
    AmbiguousRoute { known: Vec<String> },
    #[error("{route} has no backend `{name}`{hint}")]
    NoSuchBackend { route: String, name: String, hint: String },
    /// A catalogue has a list for a backend that no route has.
    #[error("there is no backend `{0}`")]
    UnknownBackendInCatalogue(String),
    #[error("{0} is an Http route, which has no tools")]
    NotAnMcpRoute(String),
    #[error("a matrix is limited to {0} cells")]
    TooManyCells(usize),
    /// A list, a test or an item is not well formed.
    #[error("{0}")]
    Invalid(String),
}
