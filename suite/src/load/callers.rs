//! The UEs of a load and its PSAP, and what they hear.

use crate::testbed::CoreTestbed;
use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::Options;
use crate::ims::location;
use crate::lab::{Ims, Lab, UeKind};
use crate::media::Media;
use crate::roles::{Abort, Endpoint, FlowResult, Ue};
use crate::sip::MessageBuilder;
use crate::stack::{MediaPorts, UserAgent};
use crate::trace::{Entry, Role};

/// How many registrations are under way at a time.
const AT_ONCE: usize = 20;

pub struct Caller {
    pub ue: Rc<Ue>,
    invite: MessageBuilder,
    pub media: Media,
}

/// What stands before the domain in the Content-ID of a location. A B2BUA changes much, and has to keep this.
pub fn mark(geolocation: &str) -> Option<&str> {
    Some(geolocation.split_once("cid:")?.1.split_once('@')?.0)
}

impl Caller {
    /// The INVITE of a new call, whose Call-ID is its mark too.
    pub fn invite(&self, call_id: &str) -> MessageBuilder {
        let mut invite = self.invite.clone();
        invite.set("Call-ID", call_id);
        invite.edit("From", |from| from.push_str(&call_id[8..]));
        if let Some(old) = self.invite.get(location::HEADER).and_then(mark).filter(|old| old.len() == call_id.len()) {
            invite.edit(location::HEADER, |value| *value = value.replace(old, call_id));
            for at in memchr::memmem::find_iter(&self.invite.body, old) {
                invite.body[at..at + old.len()].copy_from_slice(call_id.as_bytes());
            }
        }
        invite
    }
}

/// What the roles have sent and received since it was last taken.
#[derive(Default)]
pub struct Inbox {
    pub entries: RefCell<Vec<Entry>>,
    pub filled: Notify,
    /// The latest REGISTER and its 200, by their Call-ID.
    pub registrations: RefCell<HashMap<String, Vec<Entry>>>,
}

impl Inbox {
    fn note(&self, entry: &Entry, sent: bool) {
        let message = &entry.message;
        if message.transaction_method() != "REGISTER" {
            self.entries.borrow_mut().push(entry.clone());
            return self.filled.notify_one();
        }
        let mut all = self.registrations.borrow_mut();
        if sent && entry.from == Role::Ue {
            // The exchange that is in force stays until the next has succeeded.
            let own = all.entry(message.call_id().to_owned()).or_default();
            own.truncate(if own.len() < 2 { 0 } else { 2 });
            own.push(entry.clone());
        } else if let Some(own) =
            all.get_mut(message.call_id()).filter(|own| message.is_success() && own.len() % 2 == 1)
        {
            *own = vec![own[own.len() - 1].clone(), entry.clone()];
        }
    }
}

pub struct Callers {
    pub testbed: CoreTestbed,
    pub all: Vec<Caller>,
    pub pcscf: SocketAddr,
    pub psap: Option<(Rc<Endpoint>, Media)>,
    pub inbox: Rc<Inbox>,
    /// Any RTP from the core ends here.
    _voice: Vec<MediaPorts>,
    _refreshers: JoinSet<FlowResult>,
}

async fn refresh(ue: Rc<Ue>) -> FlowResult {
    while let Some(lifetime) = ue.lifetime() {
        tokio::time::sleep((lifetime / 2).max(Duration::from_secs(1))).await;
        ue.register(true).await?;
    }
    Ok(())
}

impl Callers {
    pub async fn open(lab: &Lab, ims: &Ims, options: &Options) -> FlowResult<Self> {
        let kind = if options.is_registered { UeKind::Emergency } else { UeKind::Unregistered };

        // The core may be probing the PSAP, and must not find it gone while the callers register.
        let testbed = CoreTestbed::open(lab, ims)?;
        let context = &testbed.context;
        let psap = testbed.psap().ok().map(|psap| psap.endpoint.clone());
        let inbox = Rc::<Inbox>::default();
        let ear = inbox.clone();
        context.recorder.observe(move |entry, sent| {
            ear.note(entry, sent);
            false
        });
        let mut ues: Vec<Rc<Ue>> = Vec::new();
        for step in 0..options.identities {
            let imei = lab.subscriber.imei.sibling(step);
            // Each registration has its own port. Anonymous callers share one.
            let ue = match ues.first() {
                Some(first) if !options.is_registered => Rc::new(first.twin(imei)),
                _ => {
                    let own = context.for_lab(lab.of_subscriber(step).map_err(Abort::StopRun)?);
                    testbed.keep(
                        kind,
                        if options.is_registered {
                            Ue::open_on_usual_port(&own, imei)?
                        } else {
                            Ue::open(&own, kind, imei)?
                        },
                    )
                }
            };
            ues.push(ue);
        }
        let mut refreshers = JoinSet::new();
        if options.is_registered {
            for group in ues.chunks(AT_ONCE) {
                let mut registering = JoinSet::new();
                for ue in group {
                    let ue = Rc::clone(ue);
                    registering.spawn_local(async move { ue.register(true).await });
                }
                registering.join_all().await.into_iter().collect::<FlowResult>()?;
                for ue in group {
                    refreshers.spawn_local(refresh(ue.clone()));
                }
            }
        }

        let (media, port) = ues[0].endpoint.silent_voice()?;
        let (answer, other_port) = psap.as_ref().map(|endpoint| endpoint.silent_voice()).transpose()?.unzip();
        let caller = |ue: Rc<Ue>| {
            let mut media = media.clone();
            Caller { invite: ue.emergency_call().with_position().builder(&mut media), media, ue }
        };
        let (all, _voice) = (ues.into_iter().map(caller).collect(), other_port.into_iter().chain([port]).collect());
        for endpoint in testbed.endpoints() {
            endpoint.driver.act(UserAgent::prepare_for_load);
        }
        let pcscf = ims.pcscf_for(kind).socket();
        Ok(Self { testbed, all, pcscf, psap: psap.zip(answer), inbox, _voice, _refreshers: refreshers })
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Rc<Endpoint>> {
        let is_own = |at: &usize| *at == 0 || !Rc::ptr_eq(&self.all[*at].ue.endpoint, &self.all[0].ue.endpoint);
        (0..self.all.len())
            .filter(is_own)
            .map(|at| &self.all[at].ue.endpoint)
            .chain(self.psap.iter().map(|(endpoint, _)| endpoint))
    }

    /// Ends the calls that are still up.
    pub async fn clean_up(&self) {
        let context = &self.testbed.context;
        context.recorder.observe(|_, _| false);
        self.testbed.end_calls(context.lab.timers.wait).await;
    }
}
