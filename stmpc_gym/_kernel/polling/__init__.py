"""The same controller and the same world, with the senders chosen anew in every slot."""
