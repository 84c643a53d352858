//! CEL's comparisons and selections, for operands that come from arguments or claims.
//!
//! Each gives the library's answer, unless an argument that a server would convert, or a group with another leading
//! slash, gives a second one. Then [`readings`] chooses between the two.

use std::cell::Cell;

use cel::{
    DeclarationError, Env, ExecutionError,
    common::{
        functions::Function,
        types::{self, CelBool, CelDouble, CelInt, CelList, CelMap, CelNull, CelOptional, CelString, CelType, CelUInt},
        value::{CowVal, Val},
    },
};
use serde_json::Value;

use super::regexes::{self, CompiledRegex};
use crate::{
    Caller,
    caller::{with_other_slash, without_slash},
    language::{
        budget,
        coercion::{Equality, Number, Operand, any},
        formula::Fault,
        readings,
    },
};

type Evaluated<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

pub(super) const MAX_CLAIMS: usize = 64;

thread_local! {
    /// A bit for each [`Source::Claim`] of the running leaf that is one of the caller's group claims.
    static GROUP_CLAIMS: Cell<u64> = const { Cell::new(0) };
}

/// Notes which of a leaf's claims hold this caller's groups. That depends on the issuer, so compiling cannot tell.
pub(super) fn mark_group_claims(claims: &[Vec<String>], caller: &Caller) {
    let holds_groups = |paths: &Vec<String>| paths.iter().any(|path| caller.group_claims.contains(path));
    GROUP_CLAIMS.set(claims.iter().rev().fold(0, |bits, paths| (bits << 1) | u64::from(holds_groups(paths))));
}

/// Where an operand comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Other,
    Argument,
    /// `whole` is false for an entry of the claim, or anything else that is made from it.
    Claim {
        index: u8,
        whole: bool,
    },
}

impl Source {
    fn pack(self) -> u8 {
        match self {
            Self::Other => 0,
            Self::Argument => 1,
            Self::Claim { index, whole } => 0x80 | (u8::from(whole) << 6) | index,
        }
    }

    fn unpack(byte: u8) -> Self {
        match byte {
            0 => Self::Other,
            1 => Self::Argument,
            _ => Self::Claim { index: byte & 0x3f, whole: byte & 0x40 != 0 },
        }
    }

    fn is_group(self) -> bool {
        matches!(self, Self::Claim { index, .. } if (GROUP_CLAIMS.get() >> index) & 1 == 1)
    }
}

/// One operation in an expression. It is passed to its function as an integer literal.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub id: u64,
    pub left: Source,
    pub right: Source,
}

impl Site {
    pub fn pack(self) -> i64 {
        ((self.id << 16) | u64::from(u16::from_le_bytes([self.left.pack(), self.right.pack()]))) as i64
    }

    fn unpack(packed: i64) -> Self {
        let [left, right, ..] = packed.to_le_bytes();
        Self { id: packed as u64 >> 16, left: Source::unpack(left), right: Source::unpack(right) }
    }

    fn swapped(self) -> Self {
        Self { left: self.right, right: self.left, ..self }
    }

    fn has_argument(self) -> bool {
        self.left == Source::Argument || self.right == Source::Argument
    }

    /// Whether the operands could have a second reading at all.
    fn can_differ(self) -> bool {
        self.has_argument() || self.left.is_group() || self.right.is_group()
    }

    fn leniently_equal(self, left: &Operand<'_>, right: &Operand<'_>) -> Result<bool, Fault> {
        match (left, right) {
            (Operand::Text(left), Operand::Text(right)) => {
                Ok((self.left.is_group() || self.right.is_group()) && without_slash(left) == without_slash(right))
            }
            _ if self.has_argument() => {
                let [converts_left, converts_right] = [self.left, self.right].map(|side| side == Source::Argument);
                Equality { converts_left, converts_right, drops_nulls: false }.holds(left, right)
            }
            _ => Ok(false),
        }
    }

    /// The answer of a test in the current reading. `leniently` is asked only if the test is false as written.
    fn answer<'b, 'v>(self, as_written: bool, leniently: impl FnOnce() -> Result<bool, Fault>) -> Evaluated<'b, 'v> {
        let holds =
            as_written || (self.can_differ() && leniently().map_err(unreadable)? && readings::is_lenient_at(self.id));
        Ok(CowVal::Borrowed(if holds { &CelBool::TRUE } else { &CelBool::FALSE }))
    }
}

pub(super) fn declare(env: &mut Env) -> Result<(), DeclarationError> {
    let functions: [(&str, usize, Function); 13] = [
        ("@equals", 3, equals),
        ("@member", 3, member),
        ("@contains", 3, contains),
        ("@claim_startsWith", 3, starts_with),
        ("@claim_endsWith", 3, ends_with),
        ("@claim_matches", 3, matches),
        ("@has_type", 3, has_type),
        ("@type_in", 3, type_in),
        ("@entry", 3, |args| entry(&args, false)),
        ("@optional_entry", 3, |args| entry(&args, true)),
        ("@size", 2, size),
        ("@map", 1, require_map),
        ("@number", 1, as_number),
    ];
    functions.into_iter().try_for_each(|(name, arity, function)| {
        env.add_overload(name, name, (0..arity).map(|_| types::DYN_TYPE).collect(), function)
    })
}

fn unreadable(_: Fault) -> ExecutionError {
    ExecutionError::function_error("comparison", "it is not clear how a server would convert the argument")
}

type Operands<'a, 'v> = (&'a (dyn Val + 'v), &'a (dyn Val + 'v), Site);

fn operands<'a, 'v>(args: &'a [CowVal<'_, 'v>]) -> Result<Operands<'a, 'v>, ExecutionError> {
    let [left, right, site] = args else { return Err(ExecutionError::MissingArgumentOrTarget) };
    let site = site.downcast_ref::<CelInt>().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    Ok((left.as_ref(), right.as_ref(), Site::unpack(*site.inner())))
}

fn text<'a>(value: &'a (dyn Val + '_)) -> Option<&'a str> {
    value.downcast_ref::<CelString>().map(CelString::inner)
}

pub(super) fn operand<'a>(value: &'a (dyn Val + '_)) -> Operand<'a> {
    if let Some(text) = text(value) {
        Operand::Text(text)
    } else if let Some(number) = value.downcast_ref::<CelInt>() {
        Operand::Number(Number::Whole((*number.inner()).into()))
    } else if let Some(flag) = value.downcast_ref::<CelBool>() {
        Operand::Bool(*flag.inner())
    } else if let Some(number) = value.downcast_ref::<CelUInt>() {
        Operand::Number(Number::Whole((*number.inner()).into()))
    } else if let Some(number) = value.downcast_ref::<CelDouble>() {
        Operand::Number(Number::Real(*number.inner()))
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        Operand::List(list.inner().iter().map(|entry| operand(entry.as_ref())).collect())
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        let fields = map.inner().iter().map(|(key, entry)| Some((text(key.inner())?, operand(entry.as_ref()))));
        fields.collect::<Option<_>>().map_or(Operand::Other, Operand::Map)
    } else if let Some(optional) = value.downcast_ref::<CelOptional>() {
        optional.inner().map_or(Operand::Other, |inner| operand(inner))
    } else {
        value.downcast_ref::<CelNull>().map_or(Operand::Other, |_| Operand::Null)
    }
}

fn equals<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (left, right, site) = operands(&args)?;
    site.answer(left.equals(right), || site.leniently_equal(&operand(left), &operand(right)))
}

fn member<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (wanted, container, site) = operands(&args)?;
    is_in(wanted, container, site)
}

fn is_in<'b, 'v>(wanted: &dyn Val, container: &dyn Val, site: Site) -> Evaluated<'b, 'v> {
    let no_container = || ExecutionError::function_error("in", "it takes a list or a map");
    site.answer(container.as_container().ok_or_else(no_container)?.contains(wanted)?, || {
        let wanted = operand(wanted);
        let entries = container.downcast_ref::<CelList>().into_iter().flat_map(|list| list.inner());
        let keys = container.downcast_ref::<CelMap>().into_iter().flat_map(|map| map.inner().keys());
        let candidates = entries.map(|entry| operand(entry.as_ref())).chain(keys.map(|key| operand(key.inner())));
        // A map has no order, so one failure must count even if another key matches.
        candidates.into_iter().try_fold(false, |found, entry| Ok(site.leniently_equal(&wanted, &entry)? || found))
    })
}

/// `contains` on a claim, which may also be a list or a map, as in agentgateway's rules. An argument gets no such
/// choice: its caller could wrap a string in a list to slip past a deny.
fn contains<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (claim, wanted, site) = operands(&args)?;
    let is_group_claim = matches!(site.left, Source::Claim { whole: true, .. }) && site.left.is_group();
    match (text(claim), text(wanted)) {
        // The string is one group. Some issuers mean a list by it, so a deny also tries its words.
        (Some(group), Some(wanted)) if is_group_claim => site.answer(group == wanted, || {
            let mut groups = group.split([' ', ',', ';']).chain(group.split([',', ';']).map(str::trim)).chain([group]);
            Ok(groups.any(|group| without_slash(group) == without_slash(wanted)))
        }),
        (Some(claim), Some(part)) => site.answer(claim.contains(part), || Ok(false)),
        _ if claim.as_container().is_some() => is_in(wanted, claim, site.swapped()),
        _ => Err(ExecutionError::function_error("contains", "it takes strings, a list or a map")),
    }
}

fn strings<'a>(function: &str, args: &'a [CowVal<'_, '_>]) -> Result<(&'a str, &'a str, Site), ExecutionError> {
    let (left, right, site) = operands(args)?;
    let both = text(left).zip(text(right)).map(|(left, right)| (left, right, site));
    both.ok_or_else(|| ExecutionError::function_error(function, "it takes strings"))
}

fn starts_with<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (claim, start, site) = strings("startsWith", &args)?;
    site.answer(claim.starts_with(start), || {
        Ok(site.left.is_group() && start != "/" && without_slash(claim).starts_with(without_slash(start)))
    })
}

fn ends_with<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (claim, end, site) = strings("endsWith", &args)?;
    site.answer(claim.ends_with(end), || Ok(site.left.is_group() && claim == without_slash(end)))
}

fn matches<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (claim, pattern, site) = operands(&args)?;
    let source = text(pattern).or(pattern.downcast_ref::<CompiledRegex>().map(|compiled| compiled.regex.as_str()));
    site.answer(regexes::is_match(claim, pattern)?, || {
        // A slash is added only for a pattern that asks for one. Otherwise every group would match `/`.
        let may_differ = |group: &&str| group.starts_with('/') || source.is_some_and(|source| source.starts_with("^/"));
        let Some(group) = text(claim).filter(|_| site.left.is_group()).filter(may_differ) else { return Ok(false) };
        regexes::is_match(&CelString::from(with_other_slash(group)), pattern).map_err(|_| Fault::Failed)
    })
}

/// `type(argument) == other`. Without a second reading, a deny's test of the type would let a string past.
fn has_type<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (argument, wanted, site) = operands(&args)?;
    site.answer(CelType::from(argument.get_type()).equals(wanted), || converts_to(argument, wanted))
}

/// `type(argument) in others`.
fn type_in<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let (argument, wanted, site) = operands(&args)?;
    let wanted =
        wanted.downcast_ref::<CelList>().ok_or_else(|| ExecutionError::function_error("in", "it takes a list"))?;
    let own = CelType::from(argument.get_type());
    site.answer(wanted.inner().iter().any(|entry| own.equals(entry.as_ref())), || {
        any(wanted.inner(), |entry| converts_to(argument, entry.as_ref()))
    })
}

fn converts_to(argument: &dyn Val, wanted: &dyn Val) -> Result<bool, Fault> {
    let argument = operand(argument);
    let is_text = matches!(argument, Operand::Text(_));
    Ok(match wanted.downcast_ref::<CelType>().map(CelType::name) {
        Some("bool") => argument.to_bool()?.is_some(),
        Some("int" | "uint") => is_text && argument.to_number()?.is_some_and(|number| number.as_f64().fract() == 0.0),
        Some("double") => is_text && argument.to_number()?.is_some(),
        Some("list") => argument.embedded_json()?.as_ref().is_some_and(Value::is_array),
        Some("map") => argument.embedded_json()?.as_ref().is_some_and(Value::is_object),
        _ => false,
    })
}

/// Takes an argument and the id of the site. A string that holds a list or a map as JSON also has the size of that.
fn size<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let [value, site] = args.as_slice() else { return Err(ExecutionError::MissingArgumentOrTarget) };
    let site = site.downcast_ref::<CelInt>().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    let no_size = || ExecutionError::function_error("size", "it takes a string, bytes, a list or a map");
    let as_written = value.as_sizer().ok_or_else(no_size)?.size();
    let parsed = text(value.as_ref()).map_or(Ok(None), |text| Operand::Text(text).embedded_size());
    Ok(CowVal::owned(match parsed.map_err(unreadable)? {
        Some(size) if readings::is_lenient_at(*site.inner() as u64) => CelInt::from(size as i64),
        _ => as_written,
    }))
}

/// An operand of `<` or its like. In a lenient reading, a string that holds a number is that number.
fn as_number<'b, 'v>(mut args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let value = args.pop().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    let Some(text) = text(value.as_ref()).filter(|_| readings::is_lenient()) else { return Ok(value) };
    let number = Operand::Text(text).to_number().map_err(unreadable)?;
    Ok(number.map_or(value, |number| CowVal::owned(CelDouble::from(number.as_f64()))))
}

/// Passes on an argument from which a field is selected. The library would take anything else than a map for a map
/// without the field, though a server may parse a string into one that has it. Null has no fields for anyone.
fn require_map<'b, 'v>(mut args: Vec<CowVal<'b, 'v>>) -> Evaluated<'b, 'v> {
    let value = args.pop().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    let inner = value.downcast_ref::<CelOptional>().map_or(Some(value.as_ref()), CelOptional::inner);
    if inner.is_none_or(is_map_or_null) { Ok(value) } else { Err(no_map()) }
}

fn is_map_or_null(value: &dyn Val) -> bool {
    value.downcast_ref::<CelMap>().is_some() || value.downcast_ref::<CelNull>().is_some()
}

fn no_map() -> ExecutionError {
    ExecutionError::function_error("selection", "the argument is not a map")
}

/// `container[key]` or `container[?key]`, where the key is no fixed string.
fn entry<'b, 'v>(args: &[CowVal<'_, 'v>], asks_optional: bool) -> Evaluated<'b, 'v> {
    let (container, key, site) = operands(args)?;
    let absent = || Ok(CowVal::owned(CelOptional::none()));
    let (container, is_optional) = match container.downcast_ref::<CelOptional>().map(CelOptional::inner) {
        Some(None) => return absent(),
        Some(Some(inner)) => (inner, true),
        None => (container, asks_optional),
    };
    let (is_list, wanted) = (container.downcast_ref::<CelList>().is_some(), operand(key));
    let is_position = is_list && matches!(wanted, Operand::Number(_));
    if site.left == Source::Argument && !is_position && !is_map_or_null(container) {
        return Err(no_map());
    }
    let found = match container.as_indexer().map(|indexer| indexer.get(key)) {
        Some(Ok(found)) => found,
        Some(Err(error)) if !is_optional => return Err(error),
        None if !is_optional => return Err(no_map()),
        _ => match converted_entry(container, &wanted, site).map_err(unreadable)? {
            Some(found) if readings::is_lenient_at(site.id) => CowVal::Borrowed(found),
            _ => return absent(),
        },
    };
    super::metering::pay_for(found.as_ref())?;
    let found = found.into_owned();
    Ok(if is_optional { CowVal::owned(CelOptional::of(found)) } else { CowVal::Owned(found) })
}

/// The entry that the key finds once an argument is converted.
fn converted_entry<'a, 'v>(
    container: &'a (dyn Val + 'v),
    key: &Operand<'_>,
    site: Site,
) -> Result<Option<&'a (dyn Val + 'v)>, Fault> {
    if let Some(list) = container.downcast_ref::<CelList>() {
        let position = key.to_number()?.map(Number::as_f64).filter(|it| *it >= 0.0 && it.fract() == 0.0);
        return Ok(position.and_then(|position| list.inner().get(position as usize)).map(|entry| entry.as_ref()));
    }
    let Some(map) = container.downcast_ref::<CelMap>() else { return Ok(None) };
    budget::charge(map.inner().len() / 16)?;
    let mut found = None;
    for (name, entry) in map.inner() {
        if site.leniently_equal(&operand(name.inner()), key)? && found.replace(entry.as_ref()).is_some() {
            return Err(Fault::Failed);
        }
    }
    Ok(found)
}
