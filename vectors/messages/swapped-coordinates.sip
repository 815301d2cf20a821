INVITE urn:service:sos.police SIP/2.0
Via: SIP/2.0/UDP 192.0.2.7:5060;rport;branch=z9hG4bK71
Max-Forwards: 70
From: <sip:+15555550100@ims.test>;tag=a1
To: <urn:service:sos.police>
Call-ID: vector@ims.test
CSeq: 1 INVITE
Contact: <sip:ue@192.0.2.7:5060;sos>;+sip.instance="<urn:gsma:imei:00112233-000001-0>"
P-Asserted-Identity: <sip:+15555550100@ims.test>, <tel:+15555550100>
P-Access-Network-Info: 3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01
Geolocation: <cid:here@ims.test>
Geolocation-Routing: yes
Content-Type: multipart/mixed;boundary=part
Content-Length: 720

--part
Content-Type: application/sdp

v=0
o=- 1 1 IN IP4 192.0.2.7
s=-
c=IN IP4 192.0.2.7
t=0 0
m=audio 4000 RTP/AVP 116
a=rtpmap:116 AMR-WB/16000

--part
Content-Type: application/pidf+xml
Content-ID: <here@ims.test>
Content-Disposition: render;handling=optional

<?xml version="1.0" encoding="UTF-8"?>
<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml" entity="pres:ue@ims.test">
<tuple id="here"><status><gp:geopriv><gp:location-info><gml:Point srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>-130.25 10.5</gml:pos></gml:Point></gp:location-info><gp:usage-rules/></gp:geopriv></status></tuple>
</presence>
--part--
