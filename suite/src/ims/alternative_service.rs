//! The `application/3gpp-ims+xml` body of a 380, 403 or 420 (TS 24.229 7.6).

use roxmltree::Node;

use super::xml::{self, elements};
use crate::sip::Message;

pub const MEDIA_TYPE: &str = "application/3gpp-ims+xml";
pub const EMERGENCY: &str = "emergency";
pub const EMERGENCY_REGISTRATION: &str = "emergency-registration";
pub const ANONYMOUS_CALL: &str = "anonymous-emergencycall";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AlternativeService {
    pub version: Option<String>,
    /// The name and text of each child of `alternative-service`, in order.
    pub children: Vec<(String, String)>,
    /// Values are nested empty elements, as in early releases, rather than text.
    pub legacy: bool,
}

impl AlternativeService {
    pub fn of(message: &Message) -> Option<Result<Self, String>> {
        message.part(MEDIA_TYPE).map(|part| Self::parse(part.content))
    }

    pub fn parse(content: &[u8]) -> Result<Self, String> {
        xml::read(content, |root| {
            let plain = |node: &Node, name| {
                node.tag_name().name() == name && node.tag_name().namespace().is_none_or(str::is_empty)
            };
            if !plain(&root, "ims-3gpp") {
                return Err("a root other than ims-3gpp in no namespace".to_owned());
            }
            let service = elements(root).next().filter(|first| plain(first, "alternative-service"));
            let service = service.ok_or("no alternative-service as the first child")?;
            let nested = |child: Node| {
                let holds_value = ["type", "action"].contains(&child.tag_name().name());
                let inner = if holds_value { elements(child).next() } else { None };
                inner.map(|inner| inner.tag_name().name().to_owned())
            };
            let text =
                |child: Node| child.children().filter(Node::is_text).filter_map(|node| node.text()).collect::<String>();
            let child = |child: Node| {
                (child.tag_name().name().to_owned(), nested(child).unwrap_or_else(|| text(child).trim().to_owned()))
            };
            Ok(Self {
                version: root.attribute("version").map(str::to_owned),
                children: elements(service).map(child).collect(),
                legacy: elements(service).any(|child| nested(child).is_some()),
            })
        })?
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.children.iter().filter(move |(child, _)| child == name).map(|(_, text)| text.as_str())
    }

    /// What keeps the body from being one of version 1, whatever its values are.
    pub fn error(&self) -> Option<String> {
        let is_child = |at: usize, name| self.children.get(at).is_some_and(|(child, _)| child == name);
        let version = self.version.as_ref().and_then(|version| version.trim().parse::<f64>().ok());
        let errors = [
            (version == Some(1.0), "no version=\"1\""),
            (is_child(0, "type"), "no type as the first child"),
            (is_child(1, "reason"), "no reason as the second child"),
            (!self.legacy, "values as nested elements, the form of early releases"),
        ];
        errors.into_iter().find(|(holds, _)| !holds).map(|(_, error)| error.to_owned())
    }

    /// The text of the first `type`.
    pub fn kind(&self) -> Option<&str> {
        self.values("type").next()
    }

    pub fn actions(&self) -> impl Iterator<Item = &str> {
        self.values("action")
    }

    /// A body of the type emergency. `reason` must need no escaping.
    pub fn write(reason: &str, action: Option<&str>) -> String {
        let action = action.map(|action| format!("<action>{action}</action>")).unwrap_or_default();
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<ims-3gpp version=\"1\"><alternative-service>\
             <type>{EMERGENCY}</type><reason>{reason}</reason>{action}</alternative-service></ims-3gpp>\r\n"
        )
    }
}
