"""PJSUA2 as a handset: registers with sos, calls the URI that it is given, and hangs up.

With the name of a file it stays in the call for a second, and writes there what it has heard.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import pjsua2 as pj


def on_loopback(config: pj.TransportConfig, port: int) -> pj.TransportConfig:
    config.port = port
    config.boundAddress = config.publicAddress = "127.0.0.1"
    return config


def run_until(endpoint: pj.Endpoint, is_done: Callable[[], bool], seconds: float) -> None:
    end = time.monotonic() + seconds
    while not is_done() and time.monotonic() < end:
        endpoint.libHandleEvents(20)


def main(target: str, heard: str = "") -> None:
    endpoint = pj.Endpoint()
    endpoint.libCreate()
    settings = pj.EpConfig()
    settings.uaConfig.threadCnt = 0
    settings.logConfig.level = settings.logConfig.consoleLevel = 1
    settings.medConfig.noVad = True
    endpoint.libInit(settings)
    endpoint.transportCreate(pj.PJSIP_TRANSPORT_UDP, on_loopback(pj.TransportConfig(), 5074))
    endpoint.libStart()
    endpoint.audDevManager().setNullDev()

    profile = pj.AccountConfig()
    profile.idUri = "sip:+15555550100@ims.test"
    profile.regConfig.registrarUri = "sip:ims.test"
    profile.regConfig.contactUriParams = ";sos"
    profile.sipConfig.proxies.append("sip:127.0.0.10:5060;lr")
    profile.sipConfig.authCreds.append(pj.AuthCredInfo("digest", "*", "handset", 0, "secret"))
    on_loopback(profile.mediaConfig.transportConfig, 4000)
    account = pj.Account()
    account.create(profile)
    run_until(endpoint, lambda: account.getInfo().regIsActive, 10)

    call = pj.Call(account)
    options = pj.CallOpParam(True)
    options.opt.videoCount = 0
    call.makeCall(target, options)
    run_until(endpoint, lambda own=call: own.getInfo().state == pj.PJSIP_INV_STATE_CONFIRMED, 10)
    if heard:
        run_until(endpoint, lambda: False, 1)
        statistics = call.getStreamStat(0).rtcp
        figures = {"packets": statistics.rxStat.pkt, "lost": statistics.rxStat.loss}
        Path(heard).write_text(json.dumps(figures))
    endpoint.hangupAllCalls()
    run_until(endpoint, lambda: False, 0.3)
    del call
    account.shutdown()
    endpoint.libDestroy()


if __name__ == "__main__":
    main(*sys.argv[1:3])
