class JointCriterion:
    def __init__(self, *a):
        pass


choose = None
