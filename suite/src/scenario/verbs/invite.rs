//! The INVITE that a step of the UE describes.

use std::rc::Rc;

use super::values;
use super::verb::Choice;
use crate::ims::location;
use crate::roles::{FlowResult, InviteBuilder, LocationServer, Ue};
use crate::scenario::format::Step;
use crate::scenario::player::Player;

pub const OTHER_IMEI: Choice = ("other-imei", "The UE names another IMEI than the subscriber's.");
pub const KEYS: &[&str] = &["to", "access", "location"];
pub const OPTIONS: &[Choice] = &[
    ("position", "The INVITE has a PIDF-LO."),
    ("position-reference", "Geolocation names a server that has the PIDF-LO."),
    ("preconditions", "The voice bearer is not up yet, so the call has a 183, a PRACK and an UPDATE."),
    ("srvcc", "The UE says that it supports SRVCC."),
    ("msd", "The INVITE has an eCall's MSD."),
    ("video", "The offer has video too."),
    ("text", "The offer has real-time text too."),
    ("evs", "The offer is that of a phone with EVS: that first, and no G.711."),
    ("nat", "Via has another address than the INVITE comes from, as behind a NAT."),
    OTHER_IMEI,
    ("second-handset", "Another handset calls: anonymously where it may, or else as the next subscriber."),
];

/// The UE that a step calls from, and what else its INVITE needs.
pub struct Caller {
    pub ue: Rc<Ue>,
    location_uri: Option<String>,
    /// A lab's own PSAP need not know preconditions.
    may_use_preconditions: bool,
}

impl Caller {
    pub async fn of(player: &mut Player<'_>, step: &Step) -> FlowResult<Self> {
        let testbed = player.core()?;
        let mut ue = if step.has_option("second-handset") { testbed.other_ue().await? } else { player.ue()? };
        if step.has_option("other-imei") {
            ue = Rc::new(ue.twin(player.lab().foreign_imei()));
        }
        let mut location_uri = None;
        if step.has_option("position-reference") {
            // The server is a node of the network, so it is where the core reaches the PSAP.
            let server = LocationServer::open(&testbed.psap()?.endpoint).await?;
            location_uri = Some(server.uri.clone());
            player.kept.push(Box::new(server));
        }
        Ok(Self { ue, location_uri, may_use_preconditions: testbed.psap().is_ok() })
    }

    /// To the step's `to`, or else to the lab's main emergency service.
    pub fn invite<'a>(&'a self, step: &'a Step) -> InviteBuilder<'a> {
        self.shape(step.to.as_ref().map_or_else(|| self.ue.emergency_call(), |to| self.ue.call(to)), step)
    }

    /// Gives an INVITE the step's access, options and edits.
    pub fn shape<'a>(&'a self, mut invite: InviteBuilder<'a>, step: &'a Step) -> InviteBuilder<'a> {
        if let Some(access) = values::access(step, &self.ue.endpoint.context.lab) {
            invite = invite.on(access);
        }
        if step.has_option("position") {
            invite = invite.with_position();
        }
        for place in values::places(step) {
            invite = invite.with_place(place, location::OPTIONAL);
        }
        if let Some(uri) = &self.location_uri {
            invite = invite.with_position_reference(uri.clone());
        }
        if step.has_option("preconditions") && self.may_use_preconditions {
            invite = invite.before_bearer();
        }
        if step.has_option("evs") {
            invite = invite.with_evs_first();
        }
        if step.has_option("nat") {
            invite = invite.behind_nat();
        }
        if step.has_option("msd") {
            invite = invite.with_msd();
        }
        for kind in ["video", "text"] {
            if step.has_option(kind) {
                invite = invite.with_media(kind);
            }
        }
        if step.has_option("srvcc") {
            invite = invite.transferable();
        }
        invite.edit(|message| step.edit(message))
    }
}
