//! What holds for any local policies. A failure names its seed.

use mcpgate_policy::{Arguments, Caller, Finding, Outcome, config::Effect};
use serde_json::{Value, json};

use crate::{generate::*, support::*};

const SEEDS: u64 = 100;
const ROUTE: &str = "backends: [{name: gh, url: 'http://h', modes: {read: [get]}}, {name: db, url: 'http://h'}]";

struct Case {
    generator: Generator,
    policies: Vec<Value>,
    callers: Vec<Caller>,
    gate: Gate,
    label: String,
}

/// Runs a property on each seed. It returns how many allowed calls it saw, which shows that it tested something.
fn for_all(with_arguments: bool, property: impl Fn(&mut Case) -> usize) {
    let allowed = (0..SEEDS).map(|seed| {
        let mut generator = Generator { random: fastrand::Rng::with_seed(seed), with_arguments };
        let policies = generator.policies();
        let callers = (0..3).map(|_| caller(generator.claims())).collect();
        let (gate, label) = (Gate::lenient(ROUTE, policies.clone()), format!("seed {seed}: {}", json!(policies)));
        assert_eq!(errors(&gate.compiled), [""; 0], "{label}");
        property(&mut Case { generator, policies, callers, gate, label })
    });
    assert!(allowed.sum::<usize>() > SEEDS as usize);
}

fn rank(outcome: &Outcome) -> u8 {
    match outcome {
        Outcome::Allow => 2,
        Outcome::StepUp(_) => 1,
        _ => 0,
    }
}

impl Case {
    fn requests(&self) -> impl Iterator<Item = (&Caller, &'static str, Arguments<'static>)> {
        let arguments = || ARGUMENTS.into_iter().map(|text| Arguments::Given(Some(text))).chain([Arguments::Unknown]);
        self.callers
            .iter()
            .flat_map(move |who| ITEMS.into_iter().flat_map(move |name| arguments().map(move |a| (who, name, a))))
    }

    /// Checks each request's outcome, and the one under other policies.
    fn compare(&self, other: Vec<Value>, holds: impl Fn(&Outcome, &Outcome) -> bool) -> usize {
        let changed = Gate::lenient(ROUTE, other.clone());
        let allowed = self.requests().filter(|(who, name, arguments)| {
            let [before, after] =
                [&self.gate, &changed].map(|gate| gate.decide(who, &REQUEST, &gate.item(name, *arguments)).outcome);
            assert!(
                holds(&before, &after),
                "{}\nthen {}\n{who:?} {name} {arguments:?}: {before:?}, {after:?}",
                self.label,
                json!(other)
            );
            after == Outcome::Allow
        });
        allowed.count()
    }
}

#[test]
fn an_item_that_is_allowed_for_some_arguments_is_listed() {
    for_all(true, |case| {
        let usable = case
            .requests()
            .filter(|(who, name, a)| rank(&case.gate.decide(who, &REQUEST, &case.gate.item(name, *a)).outcome) > 0);
        usable
            .inspect(|(who, name, a)| assert!(case.gate.lists(who, name), "{}\n{who:?} {name} {a:?}", case.label))
            .count()
    });
}

#[test]
fn without_rules_on_arguments_listed_equals_callable() {
    for_all(false, |case| {
        let listed = case.requests().filter(|(who, name, arguments)| {
            let callable = rank(&case.gate.decide(who, &REQUEST, &case.gate.item(name, *arguments)).outcome) > 0;
            assert_eq!(case.gate.lists(who, name), callable, "{}\n{who:?} {name} {arguments:?}", case.label);
            callable
        });
        listed.count()
    });
}

#[test]
fn adding_a_deny_never_widens_access() {
    for_all(true, |case| {
        let mut policies = case.policies.clone();
        match case.generator.random.u8(..3) {
            0 => policies.push(json!({"cedar": {"policies": [case.generator.statement("forbid")]}})),
            1 => policies.insert(0, json!({"rules": [case.generator.rule("deny")]})),
            _ => policies[0]["rules"].as_array_mut().unwrap().insert(0, case.generator.rule("deny")),
        }
        case.compare(policies, |before, after| rank(after) <= rank(before))
    });
}

/// The JSON pointers of everything in a value.
fn pointers(value: &Value, at: &str) -> Vec<String> {
    let children: Vec<(String, &Value)> = match value {
        Value::Array(items) => items.iter().enumerate().map(|(index, item)| (format!("{at}/{index}"), item)).collect(),
        Value::Object(fields) => fields.iter().map(|(key, item)| (format!("{at}/{key}"), item)).collect(),
        _ => Vec::new(),
    };
    children.iter().flat_map(|(at, child)| pointers(child, at)).chain([at.to_owned()]).collect()
}

#[test]
fn breaking_a_policy_never_widens_access() {
    for_all(true, |case| {
        let mut allowed = 0;
        for _ in 0..4 {
            let mut policies = case.policies.clone();
            let all = pointers(&policies[0], "");
            let (how, place) = (case.generator.random.u8(..4), case.generator.random.usize(..all.len()));
            match (policies[0].pointer_mut(&all[place]).unwrap(), how) {
                (Value::Object(fields), 0 | 1) => {
                    let key = fields.keys().nth(case.generator.random.usize(..fields.len())).unwrap().clone();
                    let value = fields.remove(&key).unwrap();
                    fields.insert(format!("{key}z"), value);
                }
                (Value::String(text), 0 | 1) => text.push_str(" (("),
                (Value::Array(items), 0 | 1) => items.clear(),
                (value, 2) => *value = Value::Null,
                (value, _) => *value = 7.into(),
            }
            // Some of these edits give another valid policy, which may mean anything.
            if Gate::lenient(ROUTE, policies.clone()).compiled.has_errors() {
                allowed += case.compare(policies, |before, after| rank(after) <= rank(before));
            }
        }
        allowed
    });
}

#[test]
fn the_order_of_rules_and_policies_does_not_matter() {
    for_all(true, |case| {
        let mut policies = case.policies.clone();
        case.generator.random.shuffle(&mut policies);
        for policy in &mut policies {
            for list in ["/rules", "/cedar/policies"] {
                policy
                    .pointer_mut(list)
                    .and_then(Value::as_array_mut)
                    .into_iter()
                    .for_each(|list| case.generator.random.shuffle(list));
            }
        }
        case.compare(policies, |before, after| before == after)
    });
}

#[test]
fn a_dry_run_policy_changes_no_outcome() {
    for_all(true, |case| {
        let mut trial = case.generator.policy();
        trial["enforcement"] = "DryRun".into();
        case.compare([vec![trial], case.policies.clone()].concat(), |before, after| before == after)
    });
}

/// `explain` tries every rule in turn, where `decide` uses an index and a memo.
#[test]
fn the_findings_add_up_to_the_decision() {
    for_all(true, |case| {
        let calls = case.requests().filter(|(.., arguments)| *arguments != Arguments::Unknown);
        let allowed = calls.filter(|(who, name, arguments)| {
            let item = case.gate.item(name, *arguments);
            let steps: Vec<_> =
                case.gate.engine.explain(who, &REQUEST, &item).into_iter().filter(|step| !step.dry_run).collect();
            let granted = steps.iter().any(|step| step.effect == Effect::Allow && step.finding == Finding::Matched);
            let refused =
                steps.iter().any(|step| step.effect == Effect::Deny && !matches!(step.finding, Finding::Missed(_)));
            let allowed = case.gate.decide(who, &REQUEST, &item).outcome == Outcome::Allow;
            assert_eq!(allowed, granted && !refused, "{}\n{who:?} {item:?} {steps:?}", case.label);
            allowed
        });
        allowed.count()
    });
}
