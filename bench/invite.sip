INVITE urn:service:sos.police SIP/2.0
Via: SIP/2.0/UDP 192.0.2.2:5060;branch=z9hG4bK{call_id};rport
Max-Forwards: 70
Route: <sip:192.0.2.1:5060;lr>
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=4c1d9a0b77e2
To: <urn:service:sos.police>
Call-ID: {call_id}
CSeq: 1 INVITE
Contact: <sip:192.0.2.2:5060>;+sip.instance="<urn:gsma:imei:00112233-000001-0>";+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel";audio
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
o=- 1790211 1 IN IP4 192.0.2.2
s=-
c=IN IP4 192.0.2.2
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
