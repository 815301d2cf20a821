//! The header fields that an IMS node looks for in each kind of message. Where the valid message lacks one of them, it
//! is changed before the other fields that it lacks, which the target is likelier to pass on unread.

use crate::sip::Message;

#[rustfmt::skip]
pub fn expected_in(message: &Message) -> &'static [&'static str] {
    match (message.transaction_method(), message.status()) {
        (_, Some(401 | 407)) => &["WWW-Authenticate", "Proxy-Authenticate", "Security-Server"],
        (_, Some(300..)) => &["Contact", "Retry-After", "Reason", "Warning", "Min-SE", "Geolocation-Error", "P-Asserted-Identity"],
        ("REGISTER", Some(_)) => &["Service-Route", "Path", "P-Associated-URI", "Expires", "Feature-Caps", "Authentication-Info"],
        ("INVITE" | "UPDATE", Some(_)) => &[
            "Session-Expires", "Require", "RSeq", "P-Asserted-Identity", "P-Early-Media", "Privacy", "Feature-Caps",
            "Recv-Info", "P-Charging-Vector",
        ],
        ("REGISTER", None) => &[
            "Security-Client", "Security-Verify", "Authorization", "Path", "Expires", "Require", "Proxy-Require", "Route",
            "P-Visited-Network-ID",
        ],
        ("INVITE", None) if message.is_initial_invite() => &[
            "P-Preferred-Identity", "P-Asserted-Identity", "Privacy", "Geolocation", "Resource-Priority",
            "Session-Expires", "Min-SE", "Require", "Security-Verify", "History-Info", "Accept-Contact", "Replaces",
        ],
        ("INVITE" | "UPDATE", None) => &["Session-Expires", "Min-SE", "Require", "Geolocation", "P-Access-Network-Info"],
        ("BYE" | "CANCEL", None) => &["Reason", "P-Access-Network-Info"],
        ("INFO", None) => &["Info-Package", "Content-Disposition", "Call-Info"],
        ("SUBSCRIBE" | "NOTIFY", None) => &["Event", "Expires", "Subscription-State", "Accept"],
        _ => &[],
    }
}
