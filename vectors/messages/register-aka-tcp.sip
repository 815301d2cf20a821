REGISTER sip:ims.test SIP/2.0
Via: SIP/2.0/TCP 192.0.2.2:6001;branch=z9hG4bK2
Max-Forwards: 70
From: <sip:001010000000001@ims.test>;tag=1
To: <sip:001010000000001@ims.test>
Call-ID: aka
CSeq: 2 REGISTER
Contact: <sip:192.0.2.2:6001;sos>
Authorization: Digest username="001010000000001@ims.test",realm="ims.test",uri="sip:ims.test",algorithm=AKAv1-MD5,nonce="I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=",response="",auts="AAAAAAAAAAAAAAAAAAA="
Security-Client: ipsec-3gpp;alg=hmac-sha-1-96;ealg=aes-cbc;prot=esp;mod=trans;spi-c=1000;spi-s=1001;port-c=6000;port-s=6001, ipsec-3gpp;q=0.1;alg=hmac-md5-96;spi-c=1000;spi-s=1001;port-c=6000;port-s=6001
Content-Length: 0

