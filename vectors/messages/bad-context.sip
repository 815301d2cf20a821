SIP/2.0 486 Busy Here
Via: SIP/2.0/UDP 192.0.2.7:5060;rport=5060;received=192.0.2.7;branch=z9hG4bK71
From: <sip:+15555550100@ims.test>;tag=a1
To: <urn:service:sos.police>;tag=b2
Call-ID: vector@ims.test
CSeq: 1 INVITE
P-Asserted-Identity: <tel:112;phone-context=1>
Content-Length: 0

