"""A handset whose ESP, TCP and IP are Linux's own. Each datagram to port 7000 names one call to make.

The datagram holds the P-CSCF's address, udp or tcp, and K and OP. osmo-auc-gen is the USIM.
"""

import base64
import hashlib
import itertools
import re
import socket
import subprocess
import traceback

IDENTITY = "001010000000001@ims.test"
ACCESS = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011a2b00c0d01"
ALGORITHMS = ["hmac-sha-1-96", "hmac-md5-96"]
numbers = itertools.count(20000)


def run(command: str) -> str:
    return subprocess.run(command.split(" "), stdout=subprocess.PIPE, text=True, check=True).stdout


def field(message: str, name: str) -> str:
    return ", ".join(re.findall(f"(?m)^{name}: (.*)\r", message))


def param(text: str, name: str) -> str:
    return re.findall(f'[;, ]{name}="?([^";,]*)', text)[0]


def md5(*parts: bytes | str) -> str:
    return hashlib.md5(b":".join(part.encode() if isinstance(part, str) else part for part in parts)).hexdigest()


def receive(channel: socket.socket) -> str:
    """One whole message. Over TCP it is read byte by byte, so that nothing of the next is taken."""
    channel.settimeout(20)
    if channel.type == socket.SOCK_DGRAM:
        return channel.recv(65535).decode()
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += channel.recv(1) or b"\r\n\r\n"
    body = b"".join(channel.recv(1) for _ in range(int(field(head.decode(), "Content-Length"))))
    return (head + body).decode()


class Call:
    def __init__(self, pcscf: str, transport: str, k: str, op: str) -> None:
        self.pcscf, self.transport, self.keys = pcscf, transport, f"-k {k} -O {op}"
        self.family = socket.AF_INET6 if ":" in pcscf else socket.AF_INET
        self.own = pcscf[:-1] + "2"
        self.port_c, self.port_s, self.spi_c, self.spi_s = itertools.islice(numbers, 4)
        self.contact = f"Contact: <sip:{self.place(self.own, self.port_s)};transport={transport};sos>"
        self.contact += ';+sip.instance="<urn:gsma:imei:00112233-000001-0>"'

    def place(self, host: str, port: int | str) -> str:
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def open(self, port: int, transport: str) -> socket.socket:
        channel = socket.socket(self.family, socket.SOCK_STREAM if transport == "tcp" else socket.SOCK_DGRAM)
        channel.bind((self.own, port))
        return channel

    def request(self, line: str, via: str, sequence: int, *fields: str, body: str = "") -> bytes:
        top = [f"{line} SIP/2.0", f"Via: SIP/2.0/{via};branch=z9hG4bK{next(numbers)}", "Max-Forwards: 70", ACCESS]
        rest = [f"CSeq: {sequence} {line.split()[0]}", self.contact, f"Content-Length: {len(body)}", "", body]
        return "\r\n".join([*top, *fields, *rest]).encode()

    def protect(self, server: str, ck: str, ik: str) -> None:
        integrity = f"hmac(sha1) 0x{ik}00000000" if param(server, "alg") == ALGORITHMS[0] else f"hmac(md5) 0x{ik}"
        cipher = f"cbc(aes) 0x{ck}" if param(server, "ealg") == "aes-cbc" else "ecb(cipher_null) "
        run("ip xfrm state flush")
        run("ip xfrm policy flush")
        sides = [(self.port_c, self.spi_c, "s"), (self.port_s, self.spi_s, "c")]
        for port, spi, other in sides:
            ours, theirs = (self.own, port), (self.pcscf, param(server, f"port-{other}"))
            for way, a, b, number in [("out", ours, theirs, param(server, f"spi-{other}")), ("in", theirs, ours, spi)]:
                hosts, how = f"src {a[0]} dst {b[0]}", f"proto esp mode transport reqid {next(numbers)}"
                run(
                    f"ip xfrm state add {hosts} spi {number} {how} replay-window 32 auth-trunc {integrity} 96 enc {cipher}"
                )
                for name in [socket.IPPROTO_UDP, socket.IPPROTO_TCP]:
                    run(
                        f"ip xfrm policy add {hosts} proto {name} sport {a[1]} dport {b[1]} dir {way} tmpl {hosts} {how}"
                    )

    def register(self) -> None:
        ports = f"spi-c={self.spi_c};spi-s={self.spi_s};port-c={self.port_c};port-s={self.port_s}"
        offers = [f"ipsec-3gpp;alg={alg};ealg={ealg};{ports}" for alg in ALGORITHMS for ealg in ["aes-cbc", "null"]]
        common = [
            f"From: <sip:{IDENTITY}>;tag=1",
            f"To: <sip:{IDENTITY}>",
            f"Call-ID: r{self.port_c}",
            "Expires: 600000",
        ]
        common.append("Security-Client: " + ", ".join(offers))
        digest = f'Authorization: Digest username="{IDENTITY}",realm="ims.test",uri="sip:ims.test"'
        plain = self.open(port := next(numbers), "udp")
        via = f"UDP {self.place(self.own, port)}"
        first = self.request("REGISTER sip:ims.test", via, 1, *common, f'{digest},nonce="",response=""')
        plain.sendto(first, (self.pcscf, 5060))
        challenge = receive(plain)
        nonce, server = param(field(challenge, "WWW-Authenticate"), "nonce"), field(challenge, "Security-Server")
        output = run(f"osmo-auc-gen -3 -a milenage {self.keys} -r {base64.b64decode(nonce)[:16].hex()}")
        vector = dict(line.split(":\t") for line in output.splitlines() if ":\t" in line)
        self.protect(server, vector["CK"], vector["IK"])

        self.server = self.open(self.port_s, self.transport)
        self.client = self.open(self.port_c, self.transport)
        self.client.connect((self.pcscf, int(param(server, "port-s"))))
        if self.transport == "tcp":
            self.server.listen()
        self.responses = self.client if self.transport == "tcp" else self.server
        self.via = f"{self.transport.upper()} {self.place(self.own, self.port_s)}"
        self.agreed = [f"Security-Verify: {server}", "Require: sec-agree", "Proxy-Require: sec-agree"]
        self.route = f"Route: <sip:{self.place(self.pcscf, param(server, 'port-s'))};lr>"
        response = md5(md5(IDENTITY, "ims.test", bytes.fromhex(vector["RES"])), nonce, md5("REGISTER", "sip:ims.test"))
        digest += f',algorithm=AKAv1-MD5,nonce="{nonce}",response="{response}"'
        self.client.sendall(
            self.request("REGISTER sip:ims.test", self.via, 2, *common, digest, f"Security-Verify: {server}")
        )
        assert receive(self.responses).startswith("SIP/2.0 200")

    def talk(self) -> None:
        host = f"IN {'IP6' if ':' in self.own else 'IP4'} {self.own}"
        offer = f"v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\n"
        dialog = ["From: <sip:+15555550100@ims.test>;tag=2", f"Call-ID: c{self.port_c}"]
        fields = ["To: <urn:service:sos>", self.route, "P-Preferred-Identity: <tel:+15555550100>"]
        fields += [*self.agreed, "Accept: application/sdp, application/3gpp-ims+xml"]
        # Beyond the MTU, so that over UDP it goes in fragments.
        fields += ["Subject: " + "x" * 2000, "Content-Type: application/sdp"]
        self.client.sendall(self.request("INVITE urn:service:sos", self.via, 1, *dialog, *fields, body=offer))
        while not (answer := receive(self.responses)).startswith("SIP/2.0 200"):
            pass
        target = field(answer, "Contact").strip("<>")
        self.client.sendall(self.request(f"ACK {target}", self.via, 1, *dialog, "To: " + field(answer, "To")))

        requests = self.server.accept()[0] if self.transport == "tcp" else self.server
        while not (bye := receive(requests)).startswith("BYE"):
            pass
        copied = [f"{name}: {field(bye, name)}" for name in ["Via", "From", "To", "Call-ID", "CSeq"]]
        ok = "\r\n".join(["SIP/2.0 200 OK", *copied, ACCESS, "Content-Length: 0", "", ""])
        (requests if self.transport == "tcp" else self.client).sendall(ok.encode())
        self.kept = requests


def main() -> None:
    orders = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    orders.bind(("", 7000))
    print("the handset is ready", flush=True)
    while order := orders.recv(1000):
        try:
            call = Call(*order.decode().split())
            call.register()
            call.talk()
        except (OSError, AssertionError, subprocess.CalledProcessError):
            traceback.print_exc()


main()
