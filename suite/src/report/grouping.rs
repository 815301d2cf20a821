//! The findings of a case by their cause, so that a screen shows each cause once.

use crate::rules::{Finding, Level};
use crate::sip::{NO_EMPTY_LINE, Span};
use crate::verdict::WeighedFinding;

/// What the findings of one cause have in common, in whichever message or call they are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Likeness {
    pub rule: &'static str,
    level: Level,
    is_waived: bool,
    pub expected: String,
    /// What was found, where that describes a defect. A value from the message tells no causes apart.
    defect: String,
}

/// Words with a digit are numbers, cells and addresses, which differ from call to call.
fn without_values(text: &str) -> String {
    Vec::from_iter(text.split(' ').filter(|word| !word.contains(|c: char| c.is_ascii_digit()))).join(" ")
}

impl Likeness {
    fn of(weighed: &WeighedFinding) -> Self {
        let finding = &weighed.finding;
        let actual = &*finding.actual;
        let is_value = finding.entry.as_ref().is_some_and(|entry| {
            // A field that stands on several lines is quoted with commas between them.
            actual.split(", ").all(|piece| memchr::memmem::find(entry.message.bytes(), piece.as_bytes()).is_some())
        });
        // A syntax error begins with the name of its field, and one wrong URI stands in many fields.
        let defect = match actual.split_once(": ") {
            _ if is_value => "",
            Some((field, defect)) if !field.contains(' ') => defect,
            _ => actual,
        };
        Self {
            rule: finding.rule.id,
            level: finding.level,
            is_waived: weighed.waived.is_some(),
            expected: without_values(&finding.expected),
            defect: without_values(defect),
        }
    }
}

pub struct Group<'a> {
    pub likeness: Likeness,
    /// The first is the one that is shown.
    pub findings: Vec<&'a WeighedFinding>,
}

/// The rest of a body part, if this finding says that its content has run into its header.
fn swallowed_part(finding: &Finding) -> Option<Span> {
    let message = &finding.entry.as_ref().filter(|_| finding.actual == NO_EMPTY_LINE)?.message;
    let mut ends = message.parts().map(|part| message.span_of(part.content).end);
    Some(finding.span.start..ends.find(|end| *end >= finding.span.start)? + 1)
}

/// In the order of their first findings.
pub fn by_cause(findings: &[WeighedFinding]) -> Vec<Group<'_>> {
    /// A part with no empty line. Whatever else is found in it follows from that.
    struct BrokenPart {
        message: usize,
        span: Span,
        group: usize,
    }
    let mut groups: Vec<Group> = Vec::new();
    let mut places = foldhash::HashMap::default();
    let mut broken: Option<BrokenPart> = None;
    for weighed in findings {
        let finding = &weighed.finding;
        let message = finding.entry.as_ref().map(|entry| entry.index);
        if let Some(part) = &broken
            && message == Some(part.message)
            && part.span.contains(&finding.span.start)
            // What fails a case must not be hidden behind what is waived.
            && (groups[part.group].findings[0].fails || !weighed.fails)
        {
            groups[part.group].findings.push(weighed);
            continue;
        }
        let likeness = Likeness::of(weighed);
        let group = *places.entry(likeness.clone()).or_insert(groups.len());
        if group == groups.len() {
            groups.push(Group { likeness, findings: Vec::new() });
        }
        groups[group].findings.push(weighed);
        if let Some((message, span)) = message.zip(swallowed_part(finding)) {
            broken = Some(BrokenPart { message, span, group });
        }
    }
    groups
}
