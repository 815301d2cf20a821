//! The ways in which security and transport can be made to go wrong: by a case, to see what the target does about it,
//! or as the fault of a reference target.

use serde::{Deserialize, Serialize};

macro_rules! deviations {
    ($($name:ident $effect:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum Deviation {
            $(#[doc = $effect] $name,)*
        }

        impl Deviation {
            pub fn effect(self) -> &'static str {
                match self {
                    $(Self::$name => $effect,)*
                }
            }
        }
    };
}

deviations! {
    // A UE's part in AKA.
    ClaimsBadMac    "says that the challenge has a bad MAC",
    ClaimsStaleSqn  "has a higher SQN than the network",
    WrongResponse   "answers the challenge wrongly",
    WaitsForZero    "answers only a challenge whose RES has a zero byte",
    IgnoresMac      "does not check the MAC",
    IgnoresSqn      "does not check the SQN",
    // The network's part.
    BadMac          "sends a challenge with a bad MAC",
    StaleSqn        "sends a challenge with an old SQN",
    ZeroInRes       "sends a challenge whose RES has a zero byte",
    IgnoresAuts     "keeps its SQN after an AUTS",
    TakesAnyAnswer  "takes any answer to a challenge",
    LeaksKeys       "leaves CK and IK in the challenge",
    // Either's.
    CutsRes         "cuts RES at its first zero byte",
    // A UE's part in the security agreement.
    BadClient       "offers 5061 as its protected client port",
    NoVerify        "leaves Security-Verify out",
    AlteredVerify   "changes Security-Verify",
    ClearAnswer     "sends the answer to the challenge with no ESP",
    WrongPort       "sends it in ESP, but to the unprotected port",
    ClearCall       "makes its call with no ESP",
    WrongSide       "sends from its server port to the client port",
    FixedSpis       "always offers the same SPIs",
    TakesNoServer   "answers a challenge that has no Security-Server",
    // The P-CSCF's part.
    NoServer        "leaves Security-Server out of a challenge",
    BadServer       "offers 5061 as its protected client port",
    ClearResponses  "responds to a call with no ESP",
    Trusting        "takes whatever comes, protected or not",
    OneAssociation  "keeps one set of associations for each address",
    // TCP.
    Splits          "sends each message in several segments",
    Pings           "sends a keep-alive before each message",
    NoReassembly    "drops a message that does not come in one piece",
    AnswersOverUdp  "responds over UDP",
    AlwaysUdp       "sends over UDP at any size",
}
