class Agent: pass
learned=None
