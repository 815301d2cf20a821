<?xml version="1.0" encoding="UTF-8"?>
<!-- A conforming handset for SIPp: an emergency registration, then a call with a location, which it ends by itself. -->
<scenario name="emergency call">
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.test SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:001010000000001@ims.test>;tag=r[pid]
    To: <sip:001010000000001@ims.test>
    Call-ID: register///[call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[local_ip]:[local_port];sos>;+sip.instance="<urn:gsma:imei:00112233-000001-0>"
    Supported: path
    Expires: 600000
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.test SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:001010000000001@ims.test>;tag=r[pid]
    To: <sip:001010000000001@ims.test>
    Call-ID: register///[call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[local_ip]:[local_port];sos>;+sip.instance="<urn:gsma:imei:00112233-000001-0>"
    [authentication username=001010000000001@ims.test password=secret]
    Supported: path
    Expires: 600000
    Content-Length: 0
  ]]></send>
  <recv response="200"/>

  <send retrans="500"><![CDATA[
    INVITE urn:service:sos SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>
    From: <sip:+15555550100@ims.test>;tag=c[pid]
    To: <urn:service:sos>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[local_ip]:[local_port];sos>;+sip.instance="<urn:gsma:imei:00112233-000001-0>"
    P-Preferred-Identity: <tel:+15555550100>
    P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011a2b00c0d01
    Accept: application/sdp, application/3gpp-ims+xml
    Geolocation: <cid:here@ims.test>
    Geolocation-Routing: yes
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 97
    a=rtpmap:97 AMR/8000

    --part
    Content-Type: application/pidf+xml
    Content-ID: <here@ims.test>
    Content-Disposition: render;handling=optional

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" entity="pres:ue@ims.test">
    <tuple id="here"><status><gp:geopriv><gp:location-info>
    <Point xmlns="http://www.opengis.net/gml" srsName="urn:ogc:def:crs:EPSG::4326"><pos>10.5 -30.25</pos></Point>
    </gp:location-info><gp:usage-rules/></gp:geopriv></status></tuple></presence>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:+15555550100@ims.test>;tag=c[pid]
    To: <urn:service:sos>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>
  <pause milliseconds="100"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:+15555550100@ims.test>;tag=c[pid]
    To: <urn:service:sos>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 BYE
    P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011a2b00c0d01
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
