<?xml version="1.0" encoding="UTF-8"?>
<!-- The way from scscf.cfg to hss.py. -->
<DiameterPeer FQDN="scscf.ims.test" Realm="ims.test" Vendor_Id="10415" Product_Name="scscf" Tc="30" Workers="2"
    QueueLength="16" TransactionTimeout="5" SessionsHashSize="16" AcceptUnknownPeers="0" DropUnknownOnDisconnect="1">
  <Peer FQDN="localhost" Realm="ims.test" port="3868"/>
  <Acceptor bind="127.0.0.11" port="3869"/>
  <Auth id="16777216" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="localhost" metric="1"/>
</DiameterPeer>
