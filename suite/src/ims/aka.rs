//! Authentication and key agreement (TS 33.102 6.3), as the nonce of a digest challenge carries it (RFC 3310).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use milenage::Milenage;

pub const ALGORITHM: &str = "AKAv1-MD5";
/// The step from one SQN to the next: its lowest five bits are an index (TS 33.102 C.3.2).
pub const SQN_STEP: u64 = 32;
/// By this AMF a test USIM is told to ask for resynchronisation, as it keeps no SQN (TS 34.108 8.1.2.2).
pub const AMF_RESYNC: [u8; 2] = [0xff; 2];

pub type Key = [u8; 16];

/// What a USIM and its HSS share.
#[derive(Clone)]
pub struct Keys {
    k: Key,
    /// `None` for the XOR algorithm of test USIMs (TS 34.108 8.1.2).
    opc: Option<Key>,
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Keys")
    }
}

/// What follows from RAND.
#[derive(Clone)]
pub struct Derived {
    pub res: Vec<u8>,
    pub ck: Key,
    pub ik: Key,
    ak: [u8; 6],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Challenge {
    pub rand: Key,
    pub autn: Key,
}

fn xor<const N: usize>(a: &[u8], b: &[u8]) -> [u8; N] {
    std::array::from_fn(|at| a[at] ^ b[at])
}

fn six_bytes(sqn: u64) -> [u8; 6] {
    std::array::from_fn(|at| sqn.to_be_bytes()[at + 2])
}

fn number(bytes: [u8; 6]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

impl Challenge {
    /// A server may add data of its own after AUTN.
    pub fn from_nonce(nonce: &str) -> Option<Self> {
        let bytes = BASE64_STANDARD.decode(nonce).ok()?;
        let (rand, rest) = bytes.split_first_chunk()?;
        Some(Self { rand: *rand, autn: *rest.first_chunk()? })
    }

    pub fn nonce(&self) -> String {
        BASE64_STANDARD.encode([self.rand, self.autn].concat())
    }

    pub fn amf(&self) -> [u8; 2] {
        [self.autn[6], self.autn[7]]
    }
}

impl Keys {
    pub fn with_op(k: Key, op: Key) -> Self {
        Self::with_opc(k, *Milenage::new_with_op(k, op).opc())
    }

    pub fn with_opc(k: Key, opc: Key) -> Self {
        Self { k, opc: Some(opc) }
    }

    pub fn xor(k: Key) -> Self {
        Self { k, opc: None }
    }

    pub fn is_xor(&self) -> bool {
        self.opc.is_none()
    }

    fn milenage(&self) -> Option<Milenage> {
        Some(Milenage::new_with_opc(self.k, self.opc?))
    }

    pub fn derive(&self, rand: &Key) -> Derived {
        let (res, ck, ik, ak) = match self.milenage().map(|mut milenage| milenage.f2345(rand)) {
            Some((res, ck, ik, ak)) => (res.to_vec(), ck, ik, ak),
            None => {
                let mixed: Key = xor(&self.k, rand);
                let turned = |by: usize| std::array::from_fn(|at| mixed[(at + by) % 16]);
                (mixed.to_vec(), turned(1), turned(2), std::array::from_fn(|at| mixed[at + 3]))
            }
        };
        Derived { res, ck, ik, ak }
    }

    /// f1, or for resynchronisation f1*.
    fn mac(&self, rand: &Key, sqn: u64, amf: [u8; 2], is_resync: bool) -> [u8; 8] {
        match (self.milenage(), six_bytes(sqn)) {
            (Some(mut milenage), sqn) if is_resync => milenage.f1star(rand, &sqn, &amf),
            (Some(mut milenage), sqn) => milenage.f1(rand, &sqn, &amf),
            (None, sqn) => xor(&xor::<8>(&self.k, rand), &[&sqn[..], &amf].concat()),
        }
    }

    pub fn challenge(&self, rand: Key, sqn: u64, amf: [u8; 2]) -> Challenge {
        let hidden: [u8; 6] = xor(&six_bytes(sqn), &self.derive(&rand).ak);
        let autn = [&hidden[..], &amf, &self.mac(&rand, sqn, amf, false)].concat();
        Challenge { rand, autn: std::array::from_fn(|at| autn[at]) }
    }

    /// The SQN of a challenge whose MAC is right.
    pub fn verify(&self, challenge: &Challenge) -> Option<u64> {
        let sqn = number(xor(&challenge.autn, &self.derive(&challenge.rand).ak));
        (self.challenge(challenge.rand, sqn, challenge.amf()) == *challenge).then_some(sqn)
    }

    fn resync_key(&self, rand: &Key) -> [u8; 6] {
        self.milenage().map_or_else(|| self.derive(rand).ak, |mut milenage| milenage.f5star(rand))
    }

    /// The token by which a USIM tells its highest SQN, in base64.
    pub fn auts(&self, rand: &Key, sqn: u64) -> String {
        let hidden: [u8; 6] = xor(&six_bytes(sqn), &self.resync_key(rand));
        BASE64_STANDARD.encode([&hidden[..], &self.mac(rand, sqn, [0; 2], true)].concat())
    }

    /// The SQN of a token whose MAC is right.
    pub fn resynchronise(&self, rand: &Key, auts: &str) -> Option<u64> {
        let bytes = BASE64_STANDARD.decode(auts).ok().filter(|bytes| bytes.len() == 14)?;
        let sqn = number(xor(&bytes, &self.resync_key(rand)));
        (self.auts(rand, sqn) == auts).then_some(sqn)
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use rstest::rstest;

    use super::*;

    fn key(text: &str) -> Key {
        hex::decode(text).unwrap().try_into().unwrap()
    }

    #[test]
    fn milenage_gives_test_set_1_of_ts_35_208() {
        let keys = Keys::with_op(key("465b5ce8b199b49faa5f0a2ee238a6bc"), key("cdc202d5123e20f62b6d676ac72cb318"));
        let (rand, sqn, amf) = (key("23553cbe9637a89d218ae64dae47bf35"), 0xff9b_b4d0_b607, [0xb9; 2]);
        let (derived, macs) = (keys.derive(&rand), [false, true].map(|is_resync| keys.mac(&rand, sqn, amf, is_resync)));
        let outputs = [
            &keys.opc.unwrap()[..],
            &macs[0],
            &macs[1],
            &derived.res,
            &derived.ck,
            &derived.ik,
            &derived.ak,
            &keys.resync_key(&rand),
        ];
        let due = "cd63cb71954a9f4e48a5994e37a02baf 4a9ffac354dfafb3 01cfaf9ec4e871e9 a54211d5e3ba50bf \
            b40ba9a3c58b2a05bbf0d987b21bf8cb f769bcd751044604127672711c6d3441 aa689c648370 451e8beca43b";
        assert_eq!(outputs.map(hex::encode).join(" "), due);

        let mut challenge = Challenge::from_nonce("I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=").unwrap();
        assert_eq!((keys.verify(&challenge), keys.resynchronise(&rand, &keys.auts(&rand, 77))), (Some(sqn), Some(77)));
        challenge.autn[15] ^= 1;
        assert_eq!((keys.verify(&challenge), keys.resynchronise(&[0; 16], &keys.auts(&rand, 77))), (None, None));
    }

    #[rstest]
    #[ignore = "needs osmo-auc-gen"]
    fn osmo_auc_gen_agrees_on_random_inputs(#[values("milenage", "xor")] algorithm: &str) {
        for _ in 0..50 {
            let [k, op, rand] = [(); 3].map(|()| fastrand::u128(..).to_be_bytes());
            let (sqn, amf) = (fastrand::u64(1..1 << 42) * SQN_STEP, fastrand::u16(..).to_be_bytes());
            let keys = if algorithm == "xor" { Keys::xor(k) } else { Keys::with_op(k, op) };
            let ask = |flag: &str, value: String| {
                let mut command = Command::new("osmo-auc-gen");
                command.args([
                    "-3",
                    "-a",
                    algorithm,
                    "-k",
                    &hex::encode(k),
                    "-O",
                    &hex::encode(op),
                    "-f",
                    &hex::encode(amf),
                ]);
                String::from_utf8(command.args(["-r", &hex::encode(rand), flag, &value]).output().unwrap().stdout)
                    .unwrap()
            };
            let field = |output: &str, name: &str| {
                output
                    .lines()
                    .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().to_owned()))
                    .expect(output)
            };
            let (vector, derived) = (ask("-s", sqn.to_string()), keys.derive(&rand));
            assert_eq!(
                ["RES", "CK", "IK"].map(|name| field(&vector, name)),
                [&derived.res[..], &derived.ck, &derived.ik].map(hex::encode)
            );
            let challenge = Challenge::from_nonce(&field(&vector, "IMS nonce")).unwrap();
            // For XOR it takes the SQN to be the one before.
            assert!(
                keys.verify(&challenge).is_some_and(|theirs| theirs.abs_diff(sqn) <= SQN_STEP)
                    && challenge.amf() == amf
            );
            if algorithm == "milenage" {
                let auts = hex::encode(BASE64_STANDARD.decode(keys.auts(&rand, sqn)).unwrap());
                assert_eq!(field(&ask("-A", auts), "SQN.MS"), sqn.to_string());
            }
        }
    }
}
