//! A cache of where the items are in recently read lists. A server sends the same list again and again, and comparing
//! its bytes is far quicker than parsing them. It holds offsets for identical text only, and never decisions.

use std::{cell::RefCell, collections::VecDeque, ops::Range};

use super::{List, reply::Entry};
use crate::base::json::{Reader, Text};

/// For each worker thread.
const MAX_LISTS: usize = 32;
const MAX_BYTES: usize = 8 << 20;
const WORTHWHILE_BYTES: Range<usize> = 2 << 10..MAX_BYTES / 4;

struct Layout {
    list: List,
    /// The levels of nesting that were still allowed where the list stood.
    room: usize,
    text: Box<str>,
    entries: Vec<Places>,
}

struct Places {
    text: Range<usize>,
    name: Range<usize>,
    annotations: Option<Range<usize>>,
}

thread_local! {
    /// The one that was used last comes first.
    static RECENT: RefCell<VecDeque<Layout>> = RefCell::default();
}

/// Passes over the array that comes next, if it has been read before.
pub fn recall<'a>(reader: &mut Reader<'a>, list: List) -> Option<(&'a str, Vec<Entry<'a>>)> {
    RECENT.with_borrow_mut(|recent| {
        let same = |it: &Layout| it.list == list && it.room == reader.room() && reader.rest().starts_with(&*it.text);
        let layout = recent.remove(recent.iter().position(same)?)?;
        let text = reader.rest().get(..layout.text.len())?;
        let part = |place: &Range<usize>| text.get(place.clone());
        let mut entries = Vec::with_capacity(layout.entries.len());
        for places in &layout.entries {
            let (name, annotations) =
                (Text::parse(part(&places.name)?).ok()?, places.annotations.as_ref().and_then(part));
            entries.push(Entry { text: part(&places.text)?, name, annotations });
        }
        recent.push_front(layout);
        reader.advance(text.len());
        Some((text, entries))
    })
}

pub fn remember(list: List, room: usize, text: &str, entries: &[Entry<'_>]) {
    let bytes = |text: &str, count: usize| text.len() + count * size_of::<Places>();
    if !WORTHWHILE_BYTES.contains(&bytes(text, entries.len())) {
        return;
    }
    let place = |part: &str| {
        let start = part.as_ptr().addr() - text.as_ptr().addr();
        start..start + part.len()
    };
    let places = |it: &Entry<'_>| Places {
        text: place(it.text),
        name: place(it.name.written),
        annotations: it.annotations.map(place),
    };
    RECENT.with_borrow_mut(|recent| {
        recent.push_front(Layout { list, room, text: text.into(), entries: entries.iter().map(places).collect() });
        while recent.len() > MAX_LISTS
            || recent.iter().map(|it| bytes(&it.text, it.entries.len())).sum::<usize>() > MAX_BYTES
        {
            recent.pop_back();
        }
    });
}
