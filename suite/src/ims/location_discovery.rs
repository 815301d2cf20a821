//! Current location discovery: the network asks by INFO, and the UE answers by PUBLISH (TS 24.229 5.1.6.12, 7.12.2).

use crate::sip::{Message, MessageBuilder};

pub const PACKAGE: &str = "g.3gpp.current-location-discovery";
pub const MEDIA_TYPE: &str = "application/vnd.3gpp.current-location-discovery+xml";

/// Makes an INFO the request for one location.
pub fn ask(info: &mut MessageBuilder) {
    info.add("Info-Package", PACKAGE);
    info.add("Content-Disposition", "Info-Package");
    info.set_body(
        MEDIA_TYPE,
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
         <requestForLocationInformation><oneShot/></requestForLocationInformation>\r\n",
    );
}

pub fn is_request(message: &Message) -> bool {
    message.is("INFO") && message.lists("Info-Package", PACKAGE)
}

pub fn is_offered(invite: &Message) -> bool {
    invite.lists("Recv-Info", PACKAGE) && invite.lists("Accept", MEDIA_TYPE)
}
