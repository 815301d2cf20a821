"""Sippy as a B2BUA at the first address, which sends each call on to the second. Both are host:port."""

import sys

from sippy.CCEvents import CCEventGeneric, CCEventTry
from sippy.Core.EventDispatcher import ED2
from sippy.SipConf import SipConf
from sippy.SipLogger import SipLogger
from sippy.SipRequest import SipRequest
from sippy.SipTransactionManager import SipTransactionManager
from sippy.UA import UA

PASSED_ON = (
    "p-asserted-identity",
    "p-access-network-info",
    "geolocation",
    "geolocation-routing",
    "resource-priority",
)


def address(text: str) -> tuple[str, int]:
    host, port = text.split(":")
    return host, int(port)


class Call:
    """Two dialogs, each of which gets the other's events."""

    def __init__(self, settings: dict[str, object], invite: SipRequest, next_hop: tuple[str, int]) -> None:
        self.fields = [field for field in invite.headers if field.name in PASSED_ON]
        self.incoming = UA(settings, self.pass_on)
        self.outgoing = UA(settings, self.pass_on, nh_address=next_hop)

    def pass_on(self, event: CCEventGeneric, source: UA) -> None:
        if isinstance(event, CCEventTry):
            # With no Call-ID, the outgoing dialog makes one of its own.
            event.data = (None, *event.data[1:])
            event.extra_headers = self.fields
        other = self.outgoing if source is self.incoming else self.incoming
        other.recvEvent(event)


def main(own: tuple[str, int], next_hop: tuple[str, int]) -> None:
    SipConf.my_address, SipConf.my_port = own
    settings: dict[str, object] = {"_sip_address": own[0], "_sip_port": own[1], "_sip_logger": SipLogger("b2bua")}

    def on_request(request: SipRequest, transaction: object) -> object:
        if request.getMethod() != "INVITE" or request.getHFBody("to").getTag() is not None:
            return request.genResponse(481, "No Such Dialog"), None, None
        return Call(settings, request, next_hop).incoming.recvRequest(request, transaction)

    settings["_sip_tm"] = SipTransactionManager(settings, on_request)
    ED2.loop()


if __name__ == "__main__":
    main(address(sys.argv[1]), address(sys.argv[2]))
