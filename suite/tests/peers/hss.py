"""An HSS for one subscriber, with as much of Cx (TS 29.229) as Kamailio's S-CSCF needs. osmo-auc-gen makes the vectors.

Usage: hss.py K OP
"""

import socket
import struct
import subprocess
import sys

TGPP = 10415
CAPABILITIES, ASSIGNMENT, AUTHENTICATION = 257, 301, 303


def avp(code: int, value: bytes | str | int, vendor: int = 0) -> bytes:
    data = value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else value.to_bytes(4)
    data = (vendor.to_bytes(4) if vendor else b"") + data
    flags = 0xC0 if vendor else 0x40
    return struct.pack(">IB", code, flags) + (8 + len(data)).to_bytes(3) + data + bytes(-len(data) % 4)


def avps(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        length = int.from_bytes(data[5:8])
        found[int.from_bytes(data[:4])] = data[12 if data[4] & 0x80 else 8 : length]
        data = data[length + -length % 4 :]
    return found


class Subscriber:
    sqn = 0

    def generate(self, *more: str) -> dict[str, str]:
        command = ["osmo-auc-gen", "-3", "-a", "milenage", "-k", sys.argv[1], "-O", sys.argv[2], "-f", "8000", *more]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
        return dict(line.split(":\t") for line in lines if ":\t" in line)

    def vector(self, request: dict[int, bytes]) -> bytes:
        token = avps(request[612]).get(610)
        if token:
            self.sqn = int(self.generate("-r", token[:16].hex(), "-A", token[16:].hex())["SQN.MS"])
        self.sqn += 32
        made = self.generate("-s", str(self.sqn))
        fields = {609: made["RAND"] + made["AUTN"], 610: made["RES"], 625: made["CK"], 626: made["IK"]}
        item = avp(613, 1, TGPP) + avp(608, "Digest-AKAv1-MD5", TGPP)
        item += b"".join(avp(code, bytes.fromhex(value), TGPP) for code, value in fields.items())
        return avp(1, request[1]) + avp(601, request[601], TGPP) + avp(607, 1, TGPP) + avp(612, item, TGPP)


def profile(request: dict[int, bytes]) -> bytes:
    uris = ["sip:+15555550100@ims.test", "tel:+15555550100", request[601].decode()]
    identities = "".join(f"<PublicIdentity><Identity>{uri}</Identity></PublicIdentity>" for uri in uris)
    private = f"<PrivateID>{request.get(1, b'').decode()}</PrivateID>"
    return avp(606, f"<IMSSubscription>{private}<ServiceProfile>{identities}</ServiceProfile></IMSSubscription>", TGPP)


def main() -> None:
    subscriber, application = Subscriber(), avp(260, avp(266, TGPP) + avp(258, 16777216))
    server = socket.create_server(("127.0.0.1", 3868))
    print("the HSS listens", flush=True)
    stream = server.accept()[0].makefile("rwb")
    while header := stream.read(20):
        command, request = int.from_bytes(header[5:8]), avps(stream.read(int.from_bytes(header[1:4]) - 20))
        body = avp(263, request[263]) + application + avp(277, 1) if 263 in request else b""
        body += avp(268, 2001) + avp(264, "localhost") + avp(296, "ims.test")
        if command == CAPABILITIES:
            body += avp(257, b"\0\1\x7f\0\0\1") + avp(266, TGPP) + avp(269, "hss") + avp(265, TGPP) + application
        elif command == AUTHENTICATION:
            body += subscriber.vector(request)
        elif command == ASSIGNMENT:
            body += profile(request)
        stream.write(b"\1" + (20 + len(body)).to_bytes(3) + bytes([header[4] & 0x7F]) + header[5:] + body)
        stream.flush()
        print("the HSS has answered", command, flush=True)


main()
