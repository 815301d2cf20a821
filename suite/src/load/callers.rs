//! The UEs that place many calls, the PSAPs that take them, and what they hear.

use crate::testbed::CoreTestbed;
use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::lab::{Ims, Lab, UeKind};
use crate::media::Media;
use crate::roles::{Abort, Endpoint, FlowResult, InviteBuilder, Psap, Ue};
use crate::sip::MessageBuilder;
use crate::stack::{MediaPorts, UserAgent};
use crate::trace::{Entry, Role};

/// How many registrations are under way at a time.
const AT_ONCE: usize = 20;

pub struct Caller {
    pub ue: Rc<Ue>,
    pub media: Media,
}

impl Caller {
    /// The INVITE with this caller's offer, and the media that the call goes on with.
    pub fn prepare(&self, invite: InviteBuilder) -> (MessageBuilder, Media) {
        let mut media = self.media.clone();
        (invite.builder(&mut media), media)
    }
}

/// The PSAP at one address, and the media with which it answers each call.
pub struct Answerer {
    pub endpoint: Rc<Endpoint>,
    pub media: Media,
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
    /// Empty where the lab has a PSAP of its own.
    pub psaps: Vec<Answerer>,
    pub inbox: Rc<Inbox>,
    /// Any RTP from the core ends here.
    _voice: Vec<MediaPorts>,
    _refreshers: JoinSet<FlowResult>,
}

async fn refresh(ue: Rc<Ue>, is_emergency: bool) -> FlowResult {
    while let Some(lifetime) = ue.lifetime() {
        tokio::time::sleep((lifetime / 2).max(Duration::from_secs(1))).await;
        ue.register(is_emergency).await?;
    }
    Ok(())
}

impl Callers {
    pub async fn open(lab: &Lab, ims: &Ims, kind: UeKind, identities: u32) -> FlowResult<Self> {
        let (is_registered, is_emergency) = (kind != UeKind::Unregistered, kind == UeKind::Emergency);

        // The core may be probing the PSAP, and must not find it gone while the callers register.
        let testbed = CoreTestbed::open(lab, ims)?;
        let context = &testbed.context;
        let inbox = Rc::<Inbox>::default();
        let ear = inbox.clone();
        context.recorder.observe(move |entry, sent| {
            ear.note(entry, sent);
            false
        });
        let mut ues: Vec<Rc<Ue>> = Vec::new();
        for step in 0..identities {
            let imei = lab.subscriber.imei.sibling(step);
            // Each registration has its own port. Anonymous callers share one.
            let ue = match ues.first() {
                Some(first) if !is_registered => Rc::new(first.twin(imei)),
                _ => {
                    let own = context.for_lab(lab.of_subscriber(step).map_err(Abort::StopRun)?);
                    testbed.keep(
                        kind,
                        if is_emergency { Ue::open_on_usual_port(&own, imei)? } else { Ue::open(&own, kind, imei)? },
                    )
                }
            };
            ues.push(ue);
        }
        let mut refreshers = JoinSet::new();
        if is_registered {
            for group in ues.chunks(AT_ONCE) {
                let mut registering = JoinSet::new();
                for ue in group {
                    let ue = Rc::clone(ue);
                    registering.spawn_local(async move { ue.register(is_emergency).await });
                }
                registering.join_all().await.into_iter().collect::<FlowResult>()?;
                for ue in group {
                    refreshers.spawn_local(refresh(ue.clone(), is_emergency));
                }
            }
        }

        let (media, port) = ues[0].endpoint.silent_voice()?;
        let all = ues.into_iter().map(|ue| Caller { ue, media: media.clone() }).collect();
        let (mut psaps, mut _voice) = (Vec::new(), vec![port]);
        for endpoint in testbed.psap().into_iter().flat_map(Psap::endpoints) {
            let (media, port) = endpoint.silent_voice()?;
            psaps.push(Answerer { endpoint: endpoint.clone(), media });
            _voice.push(port);
        }
        for endpoint in testbed.endpoints() {
            endpoint.driver.act(UserAgent::prepare_for_load);
        }
        let pcscf = ims.pcscf_for(kind).socket();
        Ok(Self { testbed, all, pcscf, psaps, inbox, _voice, _refreshers: refreshers })
    }

    fn endpoints(&self) -> impl Iterator<Item = &Rc<Endpoint>> {
        let is_own = |at: &usize| *at == 0 || !Rc::ptr_eq(&self.all[*at].ue.endpoint, &self.all[0].ue.endpoint);
        (0..self.all.len())
            .filter(is_own)
            .map(|at| &self.all[at].ue.endpoint)
            .chain(self.psaps.iter().map(|psap| &psap.endpoint))
    }

    pub fn lab(&self) -> &Lab {
        self.testbed.lab()
    }

    pub fn sockets(&self) -> Vec<SocketAddr> {
        self.endpoints().map(|endpoint| endpoint.driver.local()).collect()
    }

    /// From now on, a call that the core puts off ends with that response.
    pub fn stop_postponing(&self) {
        for endpoint in self.endpoints() {
            endpoint.driver.act(|agent| agent.ua.profile.postpones = false);
        }
    }

    /// Ends the calls that are still up, and any normal registration.
    pub async fn clean_up(&self) {
        let context = &self.testbed.context;
        context.recorder.observe(|_, _| false);
        self.testbed.end_calls(context.lab.timers.wait).await;
        self.testbed.end_registrations().await;
    }
}
