SIP/2.0 380 Alternative Service
Via: SIP/2.0/UDP 127.0.0.1:55052;rport=55052;branch=z9hG4bK0549702e61bd7d57;received=127.0.0.1
From: <sip:+15555550100@ims.test>;tag=75b2bf8649aca423
To: <tel:112;phone-context=ims.test>;tag=6fefbc678ab4ed2d
Call-ID: 746f24d06503d881
CSeq: 1 INVITE
P-Asserted-Identity: <sip:term@127.0.0.1:39907;lr>
Contact: <urn:service:sos>
Content-Type: application/3gpp-ims+xml
Content-Length: 210

<?xml version="1.0" encoding="UTF-8"?>
<ims-3gpp version="1"><alternative-service><type>emergency</type><reason>Emergency call</reason><action>emergency-registration</action></alternative-service></ims-3gpp>
