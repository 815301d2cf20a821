@ ue core
REGISTER sip:ims.test SIP/2.0
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKr1{id};rport
Max-Forwards: 70
From: <sip:{number}@ims.test>;tag=r{id}
To: <sip:{number}@ims.test>
Call-ID: register-{id}
CSeq: 1 REGISTER
Contact: <sip:{ue}:5060;sos>;+sip.instance="<urn:gsma:imei:{imei}>"
Expires: 3600
Supported: path
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01
Authorization: Digest username="{number}@ims.test", realm="ims.test", uri="sip:ims.test", nonce="", response=""

@ core ue
SIP/2.0 401 Unauthorized
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKr1{id};rport=5060;received={ue}
From: <sip:{number}@ims.test>;tag=r{id}
To: <sip:{number}@ims.test>;tag=c{id}
Call-ID: register-{id}
CSeq: 1 REGISTER
WWW-Authenticate: Digest realm="ims.test", nonce="{id}", algorithm=MD5

@ ue core
REGISTER sip:ims.test SIP/2.0
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKr2{id};rport
Max-Forwards: 70
From: <sip:{number}@ims.test>;tag=r{id}
To: <sip:{number}@ims.test>
Call-ID: register-{id}
CSeq: 2 REGISTER
Contact: <sip:{ue}:5060;sos>;+sip.instance="<urn:gsma:imei:{imei}>"
Expires: 3600
Supported: path
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01
Authorization: Digest username="{number}@ims.test", realm="ims.test", uri="sip:ims.test", nonce="{id}", response="{id}{id}"

@ core ue
SIP/2.0 200 OK
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKr2{id};rport=5060;received={ue}
From: <sip:{number}@ims.test>;tag=r{id}
To: <sip:{number}@ims.test>;tag=c{id}
Call-ID: register-{id}
CSeq: 2 REGISTER
Contact: <sip:{ue}:5060;sos>;+sip.instance="<urn:gsma:imei:{imei}>";expires=3600
Path: <sip:term@192.0.2.1:5060;lr>
P-Associated-URI: <sip:{number}@ims.test>, <tel:{number}>

@ ue core
INVITE urn:service:sos.police SIP/2.0
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport
Max-Forwards: 70
Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>
Call-ID: call-{id}
CSeq: 1 INVITE
P-Preferred-Identity: <sip:{number}@ims.test>
Contact: <sip:{ue}:5060;sos>;+sip.instance="<urn:gsma:imei:{imei}>"
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01
Geolocation: <cid:here@ims.test>
Geolocation-Routing: yes
Supported: 100rel, precondition, timer
Session-Expires: 1800
Allow: INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS, INFO, MESSAGE, NOTIFY
Accept: application/sdp, application/3gpp-ims+xml
User-Agent: imsos-bench
Content-Type: multipart/mixed;boundary=part

--part
Content-Type: application/sdp

v=0
o=- 1790211 1 IN IP4 {ue}
s=-
c=IN IP4 {ue}
t=0 0
m=audio 40000 RTP/AVP 116 118 8 0 111 110
b=AS:88
a=rtpmap:116 AMR-WB/16000
a=fmtp:116 mode-change-capability=2;max-red=220
a=rtpmap:118 AMR/8000
a=fmtp:118 mode-change-capability=2;max-red=220
a=rtpmap:8 PCMA/8000
a=rtpmap:0 PCMU/8000
a=rtpmap:111 telephone-event/16000
a=fmtp:111 0-15
a=rtpmap:110 telephone-event/8000
a=fmtp:110 0-15
a=ptime:20
a=maxptime:240
a=curr:qos local sendrecv
a=curr:qos remote none
a=des:qos mandatory local sendrecv
a=des:qos optional remote sendrecv
a=sendrecv

--part
Content-Type: application/pidf+xml
Content-ID: <here@ims.test>
Content-Disposition: render;handling=optional

<?xml version="1.0"?>
<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml" entity="pres:ue@ims.test">
<tuple id="ue"><status><gp:geopriv><gp:location-info>
<gml:Point srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.5 -30.25</gml:pos></gml:Point>
</gp:location-info><gp:usage-rules/></gp:geopriv></status></tuple></presence>
--part--
@ core ue
SIP/2.0 100 Trying
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport=5060;received={ue}
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>
Call-ID: call-{id}
CSeq: 1 INVITE

@ core psap
INVITE urn:service:sos.police SIP/2.0
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bKcorei{id}
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport=5060;received={ue}
Max-Forwards: 69
Route: <sip:192.0.2.20:5060;lr>
Record-Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>
Call-ID: call-{id}
CSeq: 1 INVITE
P-Asserted-Identity: <sip:{number}@ims.test>, <tel:{number}>
Contact: <sip:{ue}:5060;sos>;+sip.instance="<urn:gsma:imei:{imei}>"
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01
Geolocation: <cid:here@ims.test>
Geolocation-Routing: yes
Supported: 100rel, precondition, timer
Session-Expires: 1800
Allow: INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS, INFO, MESSAGE, NOTIFY
Accept: application/sdp, application/3gpp-ims+xml
User-Agent: imsos-bench
Content-Type: multipart/mixed;boundary=part

--part
Content-Type: application/sdp

v=0
o=- 1790211 1 IN IP4 {ue}
s=-
c=IN IP4 {ue}
t=0 0
m=audio 40000 RTP/AVP 116 118 8 0 111 110
b=AS:88
a=rtpmap:116 AMR-WB/16000
a=fmtp:116 mode-change-capability=2;max-red=220
a=rtpmap:118 AMR/8000
a=fmtp:118 mode-change-capability=2;max-red=220
a=rtpmap:8 PCMA/8000
a=rtpmap:0 PCMU/8000
a=rtpmap:111 telephone-event/16000
a=fmtp:111 0-15
a=rtpmap:110 telephone-event/8000
a=fmtp:110 0-15
a=ptime:20
a=maxptime:240
a=curr:qos local sendrecv
a=curr:qos remote none
a=des:qos mandatory local sendrecv
a=des:qos optional remote sendrecv
a=sendrecv

--part
Content-Type: application/pidf+xml
Content-ID: <here@ims.test>
Content-Disposition: render;handling=optional

<?xml version="1.0"?>
<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml" entity="pres:ue@ims.test">
<tuple id="ue"><status><gp:geopriv><gp:location-info>
<gml:Point srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.5 -30.25</gml:pos></gml:Point>
</gp:location-info><gp:usage-rules/></gp:geopriv></status></tuple></presence>
--part--
@ psap core
SIP/2.0 180 Ringing
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bKcorei{id}
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport=5060;received={ue}
Record-Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 1 INVITE
Contact: <sip:psap@192.0.2.20:5060>

@ core ue
SIP/2.0 180 Ringing
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport=5060;received={ue}
Record-Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 1 INVITE
Contact: <sip:psap@192.0.2.20:5060>
P-Asserted-Identity: <tel:112;phone-context=ims.test>

@ psap core
SIP/2.0 200 OK
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bKcorei{id}
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport=5060;received={ue}
Record-Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 1 INVITE
Contact: <sip:psap@192.0.2.20:5060>
Content-Type: application/sdp

v=0
o=- 4411 1 IN IP4 192.0.2.20
s=-
c=IN IP4 192.0.2.20
t=0 0
m=audio {psap_port} RTP/AVP 116 111
a=rtpmap:116 AMR-WB/16000
a=fmtp:116 mode-change-capability=2;max-red=220
a=rtpmap:111 telephone-event/16000
a=fmtp:111 0-15
a=ptime:20
a=sendrecv
@ core ue
SIP/2.0 200 OK
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKi{id};rport=5060;received={ue}
Record-Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 1 INVITE
Contact: <sip:psap@192.0.2.20:5060>
P-Asserted-Identity: <tel:112;phone-context=ims.test>
Content-Type: application/sdp

v=0
o=- 4411 1 IN IP4 192.0.2.20
s=-
c=IN IP4 192.0.2.20
t=0 0
m=audio {psap_port} RTP/AVP 116 111
a=rtpmap:116 AMR-WB/16000
a=fmtp:116 mode-change-capability=2;max-red=220
a=rtpmap:111 telephone-event/16000
a=fmtp:111 0-15
a=ptime:20
a=sendrecv
@ ue core
ACK sip:psap@192.0.2.20:5060 SIP/2.0
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKa{id};rport
Max-Forwards: 70
Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 1 ACK

@ core psap
ACK sip:psap@192.0.2.20:5060 SIP/2.0
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bKcorea{id}
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKa{id};rport=5060;received={ue}
Max-Forwards: 69
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 1 ACK

@ ue core
BYE sip:psap@192.0.2.20:5060 SIP/2.0
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKb{id};rport
Max-Forwards: 70
Route: <sip:192.0.2.1:5060;lr>
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 2 BYE
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01

@ core psap
BYE sip:psap@192.0.2.20:5060 SIP/2.0
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bKcoreb{id}
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKb{id};rport=5060;received={ue}
Max-Forwards: 69
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 2 BYE
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01

@ psap core
SIP/2.0 200 OK
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bKcoreb{id}
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKb{id};rport=5060;received={ue}
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 2 BYE

@ core ue
SIP/2.0 200 OK
Via: SIP/2.0/UDP {ue}:5060;branch=z9hG4bKb{id};rport=5060;received={ue}
From: <sip:{number}@ims.test>;tag=u{id}
To: <urn:service:sos.police>;tag=p{id}
Call-ID: call-{id}
CSeq: 2 BYE

